"""Sounds, cut into frames or into the paper's bands."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from clsgd_lightning.errors import UserError, require_count
from clsgd_lightning.formats.folders import SOUND_SUFFIXES
from clsgd_lightning.signals.kind import Kind, Settings

if TYPE_CHECKING:
    from clsgd_lightning.signals.kind import FileWork, Layout, Media, Prior, Request, Shown


class Frames(Kind):
    """The DCT coefficients of short stretches of a sound."""

    name = "frames"
    signal = "audio"
    dataset = "audio"
    dataset_class = "clsgd_lightning.signals.AudioDataset"
    suffixes = SOUND_SUFFIXES
    has_packaged_data = True
    is_centred = True

    def describe(self, layout: Layout) -> str:
        return f"audio frames of {layout.size} samples at {layout.rate} Hz"

    def check(self, layout: Layout) -> None:
        object.__setattr__(layout, "rate", require_count("The sample rate", layout.rate, 1000, 768_000))

    def settings_like(self, layout: Layout) -> dict[str, Any]:
        return {"vectors": self.name, "frame_size": layout.size, "rate": layout.rate}

    def defaults(self, layout: Layout, recipe: str, is_private: bool) -> Settings:
        return {
            "prior.scale_invariant": True,
            "prior.sigma_range": [0.01, 0.4],
            "mixture.components": 8,
            "mixture.scales": 3,
            "mixture.steps": 300,  # more would fit the sketch better, and denoise worse
            "warm_start.steps": 600,
            "batch.background": 0,
            "evaluation.sigmas": [0.1],
        }

    def for_array(self, axes: str | None, rate: Any) -> Kind:
        return super().for_array(axes, rate) if rate is None else self

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Request) -> tuple[np.ndarray, list[str]]:
        from clsgd_lightning.restoration.audio.files import denoise_samples

        return denoise_samples(array, mask, request), []

    def file_work(self) -> type[FileWork]:
        from clsgd_lightning.restoration.audio.files import SoundWork

        return SoundWork

    def clean_signals(self, path: Path, layout: Layout, request: Request) -> list[np.ndarray]:
        from scipy.signal import resample_poly

        from clsgd_lightning.formats.sounds.reading import read_sound

        sound = read_sound(path)
        return list(resample_poly(sound.samples, layout.rate, sound.rate).T.copy())

    def media(self, layout: Layout, shown: Shown) -> list[Media]:
        from clsgd_lightning.reporting import figures

        waves = {"clean": shown.clean, "noisy": shown.noisy, "denoised": shown.estimates[shown.final]}
        picture = shown.picture(figures.waveforms(shown.clean, shown.noisy, waves["denoised"], layout.rate))
        return [picture, *(shown.sound(title, wave, layout.rate) for title, wave in waves.items())]


class Bands(Frames):
    """Single samples, as the paper's three Butterworth bands."""

    name = "bands"
    is_centred = False
    is_point_cloud = True
    tuned_score = "band_snr_gain_db"
    needs_tuning = True

    def describe(self, layout: Layout) -> str:
        return f"three audio bands at {layout.rate} Hz"

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if layout.size != 3 or layout.rate <= 7500:
            raise UserError("The paper's bands are three, and need a sample rate above 7,500 Hz.")

    def noise_covariance(self, layout: Layout) -> np.ndarray | None:
        from clsgd_lightning.signals.bands import band_noise_covariance

        return band_noise_covariance(layout.rate)

    def scores_of_prior(self, prior: Prior, clean: np.ndarray, noisy: np.ndarray, sigma: float) -> dict[str, float]:
        from clsgd_lightning.evaluation.metrics import band_gain

        return {self.tuned_score: band_gain(prior, clean, noisy, sigma)}

    def points_of(self, layout: Layout, clean: np.ndarray) -> np.ndarray | None:
        from clsgd_lightning.signals.bands import split_bands

        return split_bands(clean, layout.rate)
