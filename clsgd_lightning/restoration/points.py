"""Denoising rows of a table, with a σ for each column."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.formats.tables.reading import places_of
from clsgd_lightning.priors.em import averaged, fitted
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.priors.tables import drawn_points
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning, check_sigma
from clsgd_lightning.restoration.vectors import TILE, VectorDenoiser, vector_denoiser
from clsgd_lightning.signals.layout import Layout

_ABOUT_EQUAL = 1.25  # the ratio of two columns' σ, each in its own unit
_SIGMA_OF_THE_KNOWN = 0.01  # in a column's unit
_COMPONENTS = (32, 64)  # the fewest and the most, of a mixture in linear units
_FLOOR = 1e-4
_TAILS = ((0.94, 1.0), (0.055, 3.0), (0.005, 25.0))  # (share, scale); without them, rare rows are pulled far in

_linear_mixtures: WeakKeyDictionary[Prior, MixturePrior] = WeakKeyDictionary()


def _is_several(sigma: object) -> bool:
    is_listed = isinstance(sigma, str) and ("," in sigma or "=" in sigma)
    return is_listed or hasattr(sigma, "items") or (not isinstance(sigma, str) and np.ndim(sigma) > 0)  # type: ignore[arg-type]


def checked_sigma(sigma: Any, layout: Layout, name: str = "sigma") -> Any:
    """One σ as a float, or one for each column as an array. Text may be "2,0.1" or "age=2,height=0.1"."""
    if not _is_several(sigma) or layout.signal != "points":
        return require_positive(name, sigma, allow_zero=True)
    if isinstance(sigma, str):
        entries = [entry.strip().rpartition("=") for entry in sigma.strip("[]{}").split(",")]
        sigma = {key.strip(): value for key, _, value in entries} if "=" in sigma else [value for *_, value in entries]
    numeric = [index for index in range(layout.size) if index not in layout.words]
    places: Sequence[int] = numeric if len(sigma) == len(numeric) else range(layout.size)
    if hasattr(sigma, "items"):
        named: Mapping[Any, Any] = dict(sigma.items())
        labels = layout.columns or [str(index) for index in range(layout.size)]
        if unknown := [key for key in named if str(key).casefold() not in map(str.casefold, labels)]:
            raise UserError(f"{name} names {unknown[0]!r}, and the prior's columns are: {', '.join(labels)}.")
        places, sigma = places_of(list(map(str, named)), labels, Path(name)), list(named.values())
    if len(sigma) != len(places):
        raise UserError(f"{name} must be one number, or {len(numeric)}: one for each column of numbers.")
    sigmas = np.zeros(layout.size)
    sigmas[list(places)] = [
        require_positive(name, x.item() if hasattr(x, "item") else x, allow_zero=True) for x in sigma
    ]
    return sigmas if sigmas.any() else 0.0


def _own_mixture(prior: Prior) -> MixturePrior | None:
    """The one that a prior is, corrects or was taught."""
    return next((module for module in prior.modules() if isinstance(module, MixturePrior)), None)


def _linear_mixture(prior: Prior) -> MixturePrior:
    """On the linear scales, where noise adds. If the prior has none there, one is fitted to rows that it draws."""
    layout, own = prior.layout, _own_mixture(prior)
    if own is not None and layout.is_linear:
        return own
    if prior not in _linear_mixtures:
        size = int(np.clip(len(own.weights) if own else 0, *_COMPONENTS))
        count = size * max(200, 12 * layout.size)
        try:
            points = drawn_points(prior.repeatable_draw, layout, count, torch.Generator().manual_seed(0))
        except NotImplementedError as error:
            raise UserError(f"{type(prior).__name__} needs a method draw() to denoise these columns.") from error
        vectors = torch.from_numpy((points - (layout.offset or 0.0)) / layout.unit).float()
        fit = fitted(vectors, size, 20 * _FLOOR, seed=0, iterations=10)
        mixture = averaged([fit], _FLOOR, layout, prior.sigma_range or (1.0, 1.0))
        shares, scales = torch.tensor(_TAILS).T
        mixture.weights, mixture.scales = mixture.weights * shares, mixture.scales * scales
        _linear_mixtures[prior] = mixture
    return _linear_mixtures[prior]


def _denoiser(prior: Prior, levels: np.ndarray, strength: float) -> VectorDenoiser:
    """For noise of those levels (d,) on the linear scales. A prior's own estimator knows only one level."""
    layout = prior.layout
    if layout.is_linear and levels.max() <= _ABOUT_EQUAL * levels.min():
        level = math.exp(np.log(levels).mean())
        if not layout.marginals or not prior.sigma_range or prior.sigma_range[0] <= level <= prior.sigma_range[1]:
            check_sigma(prior, level * layout.typical_unit, 1 / layout.typical_unit)
            own = vector_denoiser(prior, strength * level)
            return lambda vectors: own(vectors.float().to(prior.device)).cpu().double()
    sigmas = torch.from_numpy(np.where(levels > 0, strength * levels, _SIGMA_OF_THE_KNOWN))
    mixture = _linear_mixture(prior).rescaled(1 / sigmas)
    return lambda vectors: vectors - sigmas * mixture.gradient(vectors / sigmas, 1.0)  # Tweedie's formula


def _warn_of_drowned_columns(levels: np.ndarray, layout: Layout) -> None:
    """One σ for columns in different units is the likely cause."""
    drowned = [
        index for index, marginal in enumerate(layout.marginals) if levels[index] > 1 and not marginal.is_constant
    ]
    if drowned:
        worst = max(drowned, key=levels.__getitem__)
        name = repr(layout.columns[worst]) if layout.columns else worst
        others = f", nor of {len(drowned) - 1} more" if len(drowned) > 1 else ""
        cause = f"σ is {2 * levels[worst]:.2g} times the deviation of column {name}, so not much of it is kept{others}."
        warnings.warn(f"{cause} Give a σ for each column.", NoiseRangeWarning, stacklevel=4)


def denoise_points(points: np.ndarray, prior: Prior, sigma: Any, strength: float = 1.0) -> np.ndarray:
    """Points (n, d) in the units that the prior was learned in. Integers come back as floats; NaN rows stay.

    Words and columns whose σ is 0 stay too, and tell about the others.
    """
    layout = prior.layout
    if points.ndim != 2 or points.shape[1] != layout.dimension:
        raise UserError(f"This prior is for {layout}, shaped (n, {layout.dimension}), not {points.shape}.")
    if sigma is None:
        raise UserError("The noise on points cannot be estimated. Give sigma (--sigma), in the points' own units.")
    result = points.astype(points.dtype if points.dtype.kind == "f" else np.float64)
    levels = np.broadcast_to(sigma / layout.unit, layout.size).copy()
    levels[list(layout.words)] = 0
    if np.any(sigma) and not levels.any():
        raise UserError("Only columns of numbers can be denoised, and none of them has a σ.")
    _warn_of_drowned_columns(levels, layout)
    whole = np.flatnonzero(np.isfinite(points).all(axis=1))
    if not levels.any() or not len(whole):
        return result
    with torch.no_grad():
        denoiser = _denoiser(prior, levels, max(1.0, strength))
        for rows in np.array_split(whole, math.ceil(len(whole) / (4 * TILE))):
            vectors = torch.from_numpy((points[rows].astype(np.float64) - (layout.offset or 0.0)) / layout.unit)
            steps = (denoiser(vectors) - vectors).numpy() * layout.unit * (levels > 0)
            result[rows] = points[rows] + min(1.0, strength) * steps
    return result
