"""Sounds, cut into frames or into the paper's bands."""

from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.formats.folders import SOUND_SUFFIXES
from clsgd_lightning.restoration.kind import Kind
from clsgd_lightning.signals.layout import Layout


class Frames(Kind):
    name = "frames"
    suffixes = SOUND_SUFFIXES

    def clean_signals(self, path: Path, layout: Layout, request: Any) -> list[np.ndarray]:
        from scipy.signal import resample_poly

        from clsgd_lightning.formats.sounds.reading import read_sound

        sound = read_sound(path)
        return list(resample_poly(sound.samples, layout.rate, sound.rate).T.copy())

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Any) -> tuple[np.ndarray, list[str]]:
        from clsgd_lightning.restoration.audio.files import denoise_samples

        return denoise_samples(array, mask, request), []

    def file_work(self) -> Any:
        from clsgd_lightning.restoration.audio.files import SoundWork

        return SoundWork

    def media(self, layout: Layout, shown: Any) -> list[Any]:
        from clsgd_lightning.reporting import figures

        assert layout.rate
        waves = {"clean": shown.clean, "noisy": shown.noisy, "denoised": shown.estimates[shown.final]}
        picture = shown.picture(figures.waveforms(shown.clean, shown.noisy, waves["denoised"], layout.rate))
        return [picture, *(shown.sound(title, wave, layout.rate) for title, wave in waves.items())]


class Bands(Frames):
    name = "bands"
    tuned_figure = "band_snr_gain_db"

    def figures_of_prior(self, prior: Any, clean: np.ndarray, noisy: np.ndarray, sigma: float) -> dict[str, float]:
        from clsgd_lightning.evaluation.metrics import band_gain

        return {self.tuned_figure: band_gain(prior, clean, noisy, sigma)}

    def seen_points(self, layout: Layout, clean: np.ndarray) -> np.ndarray | None:
        from clsgd_lightning.signals.bands import split_bands

        return split_bands(clean, layout.rate or 0)
