"""Denoising one file into another."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats import image_writing, sounds, tables
from clsgd_lightning.formats.folders import signal_of
from clsgd_lightning.formats.images import read_image
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.progress import file_progress
from clsgd_lightning.restoration.denoising import denoise_points, denoise_sound
from clsgd_lightning.restoration.images import quality_named
from clsgd_lightning.restoration.patches import TILE
from clsgd_lightning.restoration.pixels import denoise_pixels
from clsgd_lightning.signals.layout import DATASETS

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """What is done to each file."""

    prior: Prior
    sigma: float | None
    noise: NoiseModel | str
    strength: float
    quality: str | None = None
    decimal: str | None = None
    header: bool | None = None


def denoise_file(source: Path, target: Path, request: Request) -> tuple[np.ndarray, np.ndarray, NoiseModel | None]:
    """Before, after and the noise; of a stack, the middle page."""
    prior, sigma, strength = request.prior, request.sigma, request.strength
    require_signal(source, signal := signal_of(source), prior)
    if signal == "points":
        tables.check_format(target)
        rows, names = tables.read_table(source, request.decimal, request.header)
        tables.write_table(target, points := denoise_points(rows, prior, sigma, strength), names)
        return rows, points, None
    if signal == "audio":
        sound = sounds.read_sound(source)
        for loss in sounds.check_format(target, sound):
            log.warning("Warning: %s", loss)
        require_rate(source, sound.rate, prior)
        with file_progress(source) as progress:
            samples = denoise_sound(sound.samples, prior, sigma, progress, strength)
        sounds.write_sound(target, replace(sound, samples=samples))
        return sound.samples, samples, None
    pages, quality = read_image(source), quality_named(request.quality or prior.estimator.quality)
    for loss in image_writing.check_format(target, pages):
        log.warning("Warning: %s", loss)
    before, models = pages[len(pages) // 2].pixels, []
    with file_progress(source, len(pages)) as progress:
        for index, page in enumerate(pages):
            colour = page.colour != "channels"
            pixels, model = denoise_pixels(
                page.pixels, prior, sigma, quality, colour, TILE, progress, request.noise, strength
            )
            pages[index] = page.with_pixels(pixels)
            models.append(model)
    image_writing.write_image(target, pages)
    if sigma is None:
        log.info("%s: %s", source, models[len(pages) // 2])
    return before, pages[len(pages) // 2].pixels, models[len(pages) // 2]


def require_rate(path: Path, rate: int, prior: Prior) -> None:
    if rate != prior.layout.rate:
        raise UserError(
            f"{path} is sampled at {rate} Hz, and the prior at {prior.layout.rate} Hz. "
            f"Resample it, or train a prior with dataset.rate={rate}."
        )


def require_signal(path: Path, signal: str, prior: Prior) -> None:
    if signal != prior.layout.signal:
        raise UserError(
            f"{path} holds {signal}, and the prior is for {prior.layout}. Pass --prior with one for {signal}; "
            f"`clsgd train dataset={DATASETS[signal]} dataset.path=…` learns it."
        )
