"""The noise model that a call asks for: a given σ, a model or its file, or an estimate."""

import math
import warnings
from dataclasses import replace
from os import PathLike

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.levels import full_scale
from clsgd_lightning.noise.estimate import estimate_from_tiles
from clsgd_lightning.noise.invalid_pixels import sample_of
from clsgd_lightning.noise.model import NoiseModel, load_noise
from clsgd_lightning.noise.power_spectrum import BLOCK_SIDE
from clsgd_lightning.noise.tiles import is_colour, sample_tiles
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.signals.kind import kind_of

Noise = NoiseModel | str | PathLike[str]
_FURTHEST_BEYOND_RANGE = 2.5


class NoiseRangeWarning(UserWarning):
    """σ is outside the range that the prior was trained for, or does not suit the image.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=NoiseRangeWarning):
    ...     clean = denoise(np.zeros((16, 16), np.uint8), sigma=0.3)
    """


def checked_noise(noise: Noise, sigma: float | None) -> NoiseModel | str:
    """A model, "auto" or "white"."""
    if sigma is not None and noise not in ("auto", "white"):
        raise UserError("Give sigma or a noise model, not both.")
    if isinstance(noise, NoiseModel):
        return noise
    if not isinstance(noise, str | PathLike):
        raise UserError(f"noise must be auto, white, a file or a result of estimate_noise, not {noise!r}. Try sigma=.")
    return str(noise) if noise in ("auto", "white") else load_noise(str(noise))


def check_sigma(prior: Prior, sigma: float, gain: float, estimated: bool = False, allow_less: bool = False) -> None:
    """Warns when σ·gain is outside the prior's range, and refuses it far above."""
    if prior.sigma_range is None:
        return
    low, high = (end / gain for end in prior.sigma_range)
    if (estimated or allow_less or 0.999 * low <= sigma) and sigma <= 1.001 * high:
        return
    message = f"σ = {sigma:.4g} is outside the prior's range, which is {low:.4g} to {high:.4g} for this input."
    kind = kind_of(prior.layout)
    if kind.has_own_units and not low / _FURTHEST_BEYOND_RANGE <= sigma <= high * _FURTHEST_BEYOND_RANGE:
        raise UserError(f"{message} Train a prior with a wider prior.sigma_range.")
    if sigma > high * _FURTHEST_BEYOND_RANGE and not estimated:
        hint = f" σ is a fraction of full scale: did you mean {sigma:g}/{255 if sigma <= 255 else 65535}?"
        raise UserError(message + (hint if sigma >= 1 and kind.has_full_scale else " Give a smaller σ."))
    effect = "The result may be poor." if kind.has_own_units else "It is rescaled to fit, which may cost quality."
    warnings.warn(f"{message} {effect}", NoiseRangeWarning, stacklevel=4)


def _stored_sigma(sigma: float, tiles: list[np.ndarray], dtype: np.dtype, prior: Prior) -> float:
    """A given σ in the pixels' own units, after a check that it can be meant."""
    values = np.concatenate([sample_of(tile, 1 + 8192 // len(tiles)) for tile in tiles])
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.001, 0.999]) if values.size else (0.0, 0.0)
    scale = full_scale(dtype)
    if dtype.kind == "f":  # noise cannot be wider than the values that hold it
        if sigma > (high - low) / 4 > 0:
            check_sigma(prior, sigma, 1 / max(1.0, high - low), allow_less=True)
        return sigma
    if sigma >= 1:
        raise UserError(
            f"σ is a fraction of full scale, and {sigma:g} is beyond it: did you mean {sigma:g}/{scale:.0f}?"
        )
    check_sigma(prior, sigma, 1.0, allow_less=True)
    top = 2.0 ** math.ceil(math.log2(max(1.0, -low, high)))
    if scale < 256 or top > (scale + 1) / 4 or sigma == 0 or max(min(tile.shape[1:]) for tile in tiles) < BLOCK_SIDE:
        return sigma * scale
    # For 12-bit data in a 16-bit file, σ may be meant as a fraction of either. The noise itself tells which.
    found = estimate_from_tiles([tile[:1] for tile in tiles], False, True, white=True).sigmas[0]
    if sigma * scale <= found * math.sqrt(scale / top):
        return sigma * scale
    message = f"σ = {sigma:.4g} of full scale is far above the noise found, so it is taken as a fraction of {top:.0f}."
    warnings.warn(message, NoiseRangeWarning, stacklevel=4)
    return sigma * scale * top / (scale + 1)


def _check_fit(model: NoiseModel, tiles: list[np.ndarray], integers: bool) -> None:
    if len(model.level_functions) != len(tiles[0]):
        raise UserError(f"The noise model has {len(model.level_functions)} channels, and the image {len(tiles[0])}.")
    if model.level_map is not None or max(min(tile.shape[1:]) for tile in tiles) < 4 * BLOCK_SIDE:
        return
    own = estimate_from_tiles(tiles, model.colour, integers)
    given, found = (np.mean([m.deviation(c, level) for c, level in enumerate(own.typical)]) for m in (model, own))
    if found and not 1 / 4 < given / found < 4:
        message = f"The noise model gives σ = {given:.3g} for this image, which seems to have σ = {found:.3g}."
        warnings.warn(f"{message} Is it from the same source, in the same units?", NoiseRangeWarning, stacklevel=4)


def fitting_map(model: NoiseModel, size: tuple[int, ...]) -> NoiseModel:
    """The model, without a map that belongs to images of another size."""
    if model.level_map is None or model.level_map.size == size:
        return model
    message = "The noise model's map is for images of {1}×{0} pixels, so it is not used.".format(*model.level_map.size)
    warnings.warn(message, NoiseRangeWarning, stacklevel=4)
    return replace(model, level_map=None)


def noise_of(
    pixels: np.ndarray, invalid: np.ndarray, prior: Prior, sigma: float | None, noise: NoiseModel | str, colour: bool
) -> NoiseModel:
    """For pixels (H, W, C) with `invalid` (C, H, W)."""
    tiles = sample_tiles(pixels, invalid=invalid)
    integers = pixels.dtype.kind != "f"
    if sigma is not None:
        level = _stored_sigma(sigma, tiles, pixels.dtype, prior)
        return NoiseModel.white(level, pixels.shape[2], colour and is_colour(tiles))
    if isinstance(noise, NoiseModel):
        _check_fit(noise, tiles, integers)
        return noise
    return estimate_from_tiles(tiles, colour, integers, white=noise == "white")
