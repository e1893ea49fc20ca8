"""What a call of `denoise` asks for, once it is checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.errors import UserError, require_choice, require_count, require_positive
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.priors.choices import QUALITY_NAMES
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.noise_choice import Noise, checked_noise
from clsgd_lightning.restoration.points import checked_sigma
from clsgd_lightning.restoration.vectors import TILE
from clsgd_lightning.signals.kind import require_signal

_MOST_STRENGTH = 4


@dataclass(frozen=True)
class Options:
    """The checked arguments of `denoise`."""

    prior: Prior
    sigma: Any = None  # a float, or for a table an array
    noise: NoiseModel | str = "auto"
    strength: float = 1.0
    quality: str | None = None
    tile: int = TILE
    dtype: np.dtype | None = None  # of an image's result; None is the input's
    fill: bool = False  # the gaps of a table
    hum: str = "auto"  # of traces and sounds


def mains_named(hum: str) -> int | None:
    """Returns the frequency that the option `hum` insists on, if any."""
    return int(hum) if hum.isdigit() else None


def checked_options(
    prior: Prior,
    sigma: Any,
    noise: Noise,
    strength: float | str,
    quality: str | None,
    tile: int = TILE,
    fill: bool = False,
) -> Options:
    if fill:
        require_signal(prior.layout, "points", "Filling gaps", "For images, use restore with a mask.")
    level = None if sigma is None else checked_sigma(sigma, prior.layout)
    share = require_positive("strength", strength, allow_zero=True)
    if share > _MOST_STRENGTH:
        raise UserError(f"strength must be at most {_MOST_STRENGTH}, not {share:g}. 1 removes the noise found.")
    model = checked_noise(noise, level)
    if isinstance(model, NoiseModel):
        require_signal(prior.layout, "images", "A noise model")
    require_choice("quality", quality or prior.estimator.quality, QUALITY_NAMES)
    return Options(prior, level, model, share, quality, require_count("tile", tile), fill=fill)


@dataclass(frozen=True)
class Request:
    """What is done to a signal, and how it is read. Unless the prior was `chosen` by the user, only images use it."""

    options: Options
    chosen: bool = False
    axes: str | None = None
    decimal: str | None = None
    header: bool | None = None
    channel_axis: int | None = -1
    rate: float | None = None
    progress: Progress | None = None
    encoding: str | None = None
    columns: Sequence[str] | None = None  # of traces

    @property
    def chosen_prior(self) -> Prior | None:
        return self.options.prior if self.chosen else None
