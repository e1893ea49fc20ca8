"""Denoising a recording of any length, rate and noise, with a prior or without."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.errors import require_count, warn_of_doubts
from clsgd_lightning.noise.hum import mains_hum, mains_of, shows_itself
from clsgd_lightning.noise.sound_levels import has_pause, sound_levels
from clsgd_lightning.noise.sounds import clicks, estimate_sound_noise, sound_spectrum
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.audio.frames import denoise_waveform
from clsgd_lightning.restoration.audio.wiener import denoise_spectrally
from clsgd_lightning.restoration.noise_choice import check_sigma
from clsgd_lightning.restoration.options import mains_named
from clsgd_lightning.restoration.vectors import gain_into_range

log = logging.getLogger(__name__)

_BLOCK_SECONDS = 20  # longer blocks measure the noise better, and follow its changes worse
_FADE_SECONDS = 1
_WHITE_ENOUGH = 2.0  # the most that the mean variance may exceed the white level, for a prior to take it all
_AUDIBLE = 0.001  # of the energy


def _is_white(noise: np.ndarray) -> bool:
    return bool(noise.mean() < _WHITE_ENOUGH * np.quantile(noise, 0.2))


@dataclass
class SoundDenoiser:
    """`found` describes the noise of the first block that had any. `doubts` has a message for each kind.

    `levels` are seconds and σ (2, n) in the first block, if its noise is uneven.
    """

    rate: int
    prior: Prior | None = None
    sigma: float | None = None
    strength: float = 1.0
    hum: str = "auto"
    found: list[str] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)
    levels: np.ndarray | None = None
    has_hum: bool = False

    def _with_prior(self, wave: np.ndarray, prior: Prior, level: float) -> np.ndarray:
        """The change that removes white noise of `level`, up to half the prior's rate."""
        from scipy.signal import resample_poly  # slow to import

        own_rate = prior.layout.rate or self.rate
        peak = float(np.abs(wave).max())
        gain = 1 / max(peak - 2 * level, 2 * level)  # priors learn from peaks of 1
        check_sigma(prior, level, gain if level < max(1, peak) else 1.0, estimated=self.sigma is None)
        level *= max(1.0, self.strength) * math.sqrt(own_rate / self.rate)
        gain *= gain_into_range(prior, level * gain)
        scaled = torch.from_numpy(resample_poly(wave * gain, own_rate, self.rate)).to(prior.device, torch.float32)
        change = denoise_waveform(scaled, prior, level * gain).sub_(scaled).cpu().numpy() / gain
        return resample_poly(change, self.rate, own_rate)[: len(wave)]

    def _spectrally(self, wave: np.ndarray, noise: np.ndarray) -> np.ndarray:
        peak = float(np.abs(wave).max())
        scaled = torch.from_numpy(wave / peak).float()
        variances = noise * (max(1.0, self.strength) / peak) ** 2
        return denoise_spectrally(scaled, self.rate, variances).sub_(scaled).numpy() * peak

    def _hum(self, wave: np.ndarray) -> tuple[np.ndarray, str]:
        """A held note or a machine can sit on the mains' lines too. The description is empty unless they are to go."""
        mains = mains_named(self.hum)
        hum, lines = mains_hum(wave, self.rate, mains)
        if not lines or self.hum == "off":
            return hum, ""
        if not (mains or self.has_hum or shows_itself(hum, wave - hum, lines, self.rate)):
            self.doubts["hum"] = (
                f"A steady tone at {lines[0]:.0f} Hz is kept. If it is hum, give --hum {mains_of(lines)}."
            )
            return hum, ""
        self.has_hum = True
        return hum, f", and hum at {lines[0]:.0f} Hz"

    def _change(self, wave: np.ndarray) -> tuple[np.ndarray, str]:
        """For a centred mono sound, with what was found in it."""
        if self.sigma is not None:
            hum = self._hum(wave)[0] if mains_named(self.hum) else 0
            change, found = self._without_hiss(wave - hum, np.full(513, self.sigma**2))
            return change - hum, found
        hum, of_hum = self._hum(wave)
        wave = wave - hum
        levels = sound_levels(wave, self.rate)
        factors = 1.0 if levels is None else levels.at_samples(len(wave)).astype(wave.dtype)
        even = wave / factors
        noise = sound_spectrum(even, self.rate)
        change, found = self._without_hiss(even, noise)
        change *= factors
        if found and levels is not None:
            found += f" at its loudest, and {levels.factors.min():.2g} times that at its quietest"
            if not self.found and self.levels is None:
                self.levels = np.stack([levels.places / self.rate, levels.factors * math.sqrt(noise.mean())])
        share = np.square(change).sum() / (np.square(wave).sum() or 1.0)
        if share > _AUDIBLE and not _is_white(noise) and not has_pause(even, self.rate, noise):
            cause = f"The noise is never heard alone, so the {share:.1%} of the energy that was removed may be signal."
            self.doubts.setdefault("pause", f"{cause} Listen, and lower --strength or give --sigma.")
        return (change - hum, found and found + of_hum) if of_hum else (change, found)

    def _without_hiss(self, wave: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, str]:
        """The change that removes even noise with the spectrum `noise`, and a description of that."""
        change = np.zeros_like(wave)
        is_white = _is_white(noise)
        found = f"{'white' if is_white else 'coloured'} noise of σ = {math.sqrt(noise.mean()):.3g}"
        if math.sqrt(noise.mean()) <= 1e-7 * np.abs(wave).max():
            return change, ""
        if self.prior is None:
            return change + self._spectrally(wave, noise), found
        # A prior knows white noise below half its own rate. The spectral filter takes the rest first.
        level = estimate_sound_noise(wave) if self.sigma is None else self.sigma
        covered = np.linspace(0, self.rate, len(noise)) <= (self.prior.layout.rate or 0)
        if not (is_white and covered.all()):
            level = level if is_white else math.sqrt(np.quantile(noise[covered], 0.2))
            rest = np.where(covered, 0 if is_white else (noise - level**2).clip(0), noise)
            change += self._spectrally(wave, rest)
        if level > 1e-7 * np.abs(wave).max():
            change += self._with_prior(wave + change, self.prior, level)
        return change, found

    def block(self, samples: np.ndarray, progress: Progress | None = None) -> np.ndarray:
        """Samples (T, C) as fractions of full scale. Clicks and NaN stay as they are."""
        result = samples.copy()
        found = []
        for channel, wave in enumerate(samples.T):
            centred = wave - np.median(np.nan_to_num(wave))
            invalid = clicks(centred)
            if not invalid.all():
                centred[invalid] = np.interp(np.flatnonzero(invalid), np.flatnonzero(~invalid), centred[~invalid])
                centred = centred - centred.mean()
            if not invalid.all() and centred.any():
                change, noise = self._change(centred)
                result[~invalid, channel] += min(1.0, self.strength) * change[~invalid]
                if noise:
                    found.append(noise)
            if progress:
                progress(1 / samples.shape[1])
        self.found = self.found or found
        return result

    def stream(
        self, read: Callable[[int], np.ndarray], length: int, progress: Progress | None = None
    ) -> Iterator[np.ndarray]:
        """The result in pieces. `read(n)` gives the next n samples of about `length`; blocks fade into each other."""
        count = max(1, round(length / (_BLOCK_SECONDS * self.rate)))
        fade = _FADE_SECONDS * self.rate
        step = -(-length // count)
        ramp = (np.sin(np.linspace(0, np.pi / 2, fade)) ** 2).astype(np.float32)[:, None]
        noisy = read(step + fade)
        tail = None
        while True:
            following = read(step) if len(noisy) == step + fade else noisy[:0]
            result = self.block(noisy, part_of(progress, 1 / count))
            if tail is not None:
                result[:fade] = tail + ramp * (result[:fade] - tail)
            if not len(following):
                yield result
                return
            yield result[:-fade]
            noisy = np.concatenate([noisy[-fade:], following])
            tail = result[-fade:]

    def whole(self, samples: np.ndarray, progress: Progress | None = None) -> np.ndarray:
        rest = [samples]

        def read(count: int) -> np.ndarray:
            piece = rest[0][:count]
            rest[0] = rest[0][count:]
            return piece

        return np.concatenate(list(self.stream(read, len(samples), progress)))


def denoise_sound(
    samples: np.ndarray,
    prior: Prior | None,
    sigma: float | None,
    progress: Progress | None = None,
    strength: float = 1.0,
    rate: int | None = None,
    hum: str = "auto",
) -> np.ndarray:
    """Samples (T, C) as fractions of full scale."""
    rate = require_count("rate", prior.layout.rate if prior and rate is None else rate, 1000, 768_000)
    denoiser = SoundDenoiser(rate, prior, sigma, strength, hum)
    result = denoiser.whole(samples, progress)
    if sigma is None:
        log.info("Found %s.", "; ".join(denoiser.found) or "no noise")
    if strength:
        warn_of_doubts(denoiser.doubts.values())
    return result
