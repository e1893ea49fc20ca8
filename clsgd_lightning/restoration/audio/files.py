"""Sounds as users hold them: in arrays, and in files."""

from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.compute.progress import file_progress
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.levels import from_unit, to_unit
from clsgd_lightning.formats.sounds import reading as sounds
from clsgd_lightning.formats.sounds import writing as sound_writing
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.restoration.audio.recordings import SoundDenoiser, denoise_sound
from clsgd_lightning.restoration.files import FileWork, Sample, warn_of
from clsgd_lightning.restoration.options import Request
from clsgd_lightning.signals.kind import require_signal


def denoise_samples(samples: np.ndarray, mask: np.ndarray | None, request: Request) -> np.ndarray:
    prior, options, progress = request.chosen_prior, request.options, request.progress
    rate: Any = request.rate
    if prior is not None:
        require_signal(prior.layout, "audio", "A sound's rate")
    if samples.ndim not in (1, 2) or (samples.ndim == 2 and samples.shape[1] > min(64, len(samples))):
        raise UserError(f"A sound is shaped (T,) or (T, C), not {samples.shape}.")
    waves = to_unit(samples)
    if mask is not None:
        waves = np.where(mask, np.nan, waves)
    result = denoise_sound(
        waves.reshape(len(waves), -1), prior, options.sigma, progress, options.strength, rate, options.hum
    )
    result = result.reshape(samples.shape)
    if mask is not None:
        result = np.where(mask, 0, result)
    return from_unit(result, samples.dtype)


class SoundWork(FileWork):
    needs_prior = False

    def denoise(self) -> None:
        task = self.task
        options = task.options
        if isinstance(options.noise, NoiseModel):
            raise UserError(f"A noise model is for images, and {task.source} is a sound.")
        with sounds.open_sound(task.source) as reader, file_progress(task.source) as progress:
            warn_of(sound_writing.check_format(task.target, reader.header))
            denoiser = SoundDenoiser(
                reader.header.rate, task.request.chosen_prior, options.sigma, options.strength, options.hum
            )
            pieces = denoiser.stream(reader.read, reader.length, progress)
            warn_of(sound_writing.write_sound(task.target, reader.header, pieces, reader.length))
        task.found = "; ".join(denoiser.found) or "no noise"
        task.changed = bool(denoiser.found)
        task.doubts = list(denoiser.doubts.values()) if options.strength else []

        def start_of(path: Path) -> np.ndarray:
            with sounds.open_sound(path) as reader:
                return reader.read(20 * reader.header.rate)

        task.sample = lambda: Sample(
            start_of(task.source), start_of(task.target), task.found, denoiser.rate, denoiser.levels
        )
