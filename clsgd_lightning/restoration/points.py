"""Denoising rows of a table, with a σ for each column."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from clsgd_lightning.compute.transfers import at_once
from clsgd_lightning.errors import DoubtfulResultWarning, UserError, require_positive
from clsgd_lightning.priors.drawing import with_derived_gaps
from clsgd_lightning.priors.em import averaged, fitted
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.priors.tables import drawn_points
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning, check_sigma
from clsgd_lightning.restoration.vectors import TILE, VectorDenoiser, vector_denoiser
from clsgd_lightning.signals.layout import Layout

_FURTHEST_MOVE = 5.0  # in σ; noise takes one value in two million that far
_ABOUT_EQUAL = 1.25  # the ratio of two columns' σ, each in its own unit
_SIGMA_OF_THE_KNOWN = 0.01  # in a column's unit
_SIGMA_OF_A_GAP = 30.0  # likewise
_COMPONENTS = (32, 64)  # the fewest and the most, of a mixture in linear units
_FLOOR = 1e-4
_TAILS = ((0.94, 1.0), (0.055, 3.0), (0.005, 25.0))  # (share, scale); without them, rare rows are pulled far in

_linear_mixtures: WeakKeyDictionary[Prior, MixturePrior] = WeakKeyDictionary()


def _is_several(sigma: object) -> bool:
    is_listed = isinstance(sigma, str) and ("," in sigma or "=" in sigma)
    return is_listed or hasattr(sigma, "items") or (not isinstance(sigma, str) and np.ndim(sigma) > 0)  # type: ignore[arg-type]


def _exact_places(layout: Layout) -> list[int]:
    return [place for place, field in enumerate(layout.fields) if field.type != "number"]


def checked_sigma(sigma: Any, layout: Layout, name: str = "sigma") -> Any:
    """One σ as a float, or one for each column as an array. Text may be "2,0.1" or "age=2,height=0.1"."""
    if not _is_several(sigma) or layout.signal != "points":
        return require_positive(name, sigma, allow_zero=True)
    if isinstance(sigma, str):
        entries = [entry.strip().rpartition("=") for entry in sigma.strip("[]{}").split(",")]
        sigma = {key.strip(): value for key, _, value in entries} if "=" in sigma else [value for *_, value in entries]
    numeric = [index for index in range(layout.size) if index not in _exact_places(layout)]
    places: Sequence[int] = numeric if len(sigma) == len(numeric) else range(layout.size)
    if hasattr(sigma, "items"):
        from clsgd_lightning.formats.tables.reading import places_of  # with Arrow, which images do not need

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


def _denoiser(prior: Prior, levels: np.ndarray) -> VectorDenoiser:
    """For noise of those levels (d,) on the linear scales. A prior's own estimator knows only one level."""
    layout = prior.layout
    if layout.is_linear and levels.max() <= _ABOUT_EQUAL * levels.min():
        level = math.exp(np.log(levels).mean())
        if not layout.marginals or not prior.sigma_range or prior.sigma_range[0] <= level <= prior.sigma_range[1]:
            check_sigma(prior, level * layout.typical_unit, 1 / layout.typical_unit)
            own = vector_denoiser(prior, level)
            return lambda vectors: own(vectors.float().to(prior.device)).cpu().double()
    sigmas = torch.from_numpy(np.where(levels > 0, levels, _SIGMA_OF_THE_KNOWN))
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


def _estimates(points: np.ndarray, prior: Prior, sigmas: np.ndarray) -> np.ndarray:
    """Returns the estimates of rows (n, d), with noise σ (d,) in their own units. Gaps stay."""
    if prior.fills_gaps:
        return prior.posterior_rows(points, sigmas)
    layout, result = prior.layout, points.copy()
    patterns, kinds = np.unique(np.isnan(points), axis=0, return_inverse=True)
    for kind, is_gap in enumerate(patterns):
        denoiser = _denoiser(prior, np.where(is_gap, _SIGMA_OF_A_GAP, sigmas / layout.unit))
        alike = np.flatnonzero(kinds == kind)
        for rows in np.array_split(alike, math.ceil(len(alike) / at_once(4 * TILE, prior.device))):
            vectors = torch.from_numpy(np.nan_to_num((points[rows] - (layout.offset or 0.0)) / layout.unit))
            result[rows] += (denoiser(vectors) - vectors).numpy() * layout.unit * (sigmas > 0)
    return result


def _noise_of(points: np.ndarray, layout: Layout, sigma: Any) -> np.ndarray:
    """σ (d,), which is 0 for words."""
    if points.ndim != 2 or points.shape[1] != layout.dimension:
        raise UserError(f"This prior is for {layout}, shaped (n, {layout.dimension}), not {points.shape}.")
    if sigma is None:
        raise UserError("The noise on points cannot be estimated. Give sigma (--sigma), in the points' own units.")
    sigmas = np.broadcast_to(sigma, layout.size).astype(float)
    sigmas[_exact_places(layout)] = 0
    if np.any(sigma) and not sigmas.any():
        raise UserError("Only columns of numbers can be denoised, and none of them has a σ.")
    return sigmas


@torch.no_grad()
def denoise_points(points: np.ndarray, prior: Prior, sigma: Any, strength: float = 1.0) -> np.ndarray:
    """Points (n, d) in the units that the prior was learned in. Integers come back as floats.

    Gaps, words and columns whose σ is 0 stay. Without a table's histograms, so does a whole row that has a gap.
    """
    sigmas = _noise_of(points, prior.layout, sigma)
    _warn_of_drowned_columns(sigmas / prior.layout.unit, prior.layout)
    result = points.astype(points.dtype if points.dtype.kind == "f" else np.float64)
    is_known = np.isfinite(points)
    chosen = is_known[:, sigmas > 0].any(axis=1) & (is_known.all(axis=1) | bool(prior.layout.marginals))
    if chosen.any():
        rows = np.where(is_known, points, np.nan)[chosen].astype(np.float64)
        change = _estimates(rows, prior, max(1.0, strength) * sigmas) - rows
        result[chosen] = points[chosen] + min(1.0, strength) * np.nan_to_num(change)
    return result


def restored_rows(points: np.ndarray, options: Any) -> np.ndarray:
    """`denoise_points` with a user's `Options`. It may fill in gaps, and leaves alone the rows that do not fit."""
    prior = options.prior
    if options.fill and not prior.fills_gaps:
        raise UserError("Only a table's autoregressive prior fills in gaps. Train one with fallback=false.")
    sigma = 0.0 if options.fill and options.sigma is None else options.sigma
    result = denoise_points(points, prior, sigma, options.strength)
    sigmas = _noise_of(points, prior.layout, sigma) * max(1.0, options.strength)
    has_gaps = ~np.isfinite(points).all(axis=1) & np.isfinite(points).any(axis=1)
    if options.fill and has_gaps.any():
        rows = points[has_gaps]
        estimates = prior.posterior_rows(rows, sigmas, fills=True)
        estimates = with_derived_gaps(np.where(np.isfinite(rows), estimates, np.nan), estimates, prior.layout)
        result[has_gaps] = np.where(
            np.isfinite(rows), rows + min(1.0, options.strength) * (estimates - rows), estimates
        )
    if prior.layout.marginals:
        is_unfit = (np.abs(result - points) > _FURTHEST_MOVE * np.where(sigmas > 0, sigmas, np.inf)).any(axis=1)
        _warn_of_unfit_rows(is_unfit | _is_out_of_range(points, prior.layout, sigmas), int(is_unfit.sum()))
        result[is_unfit] = np.where(np.isfinite(points), points, result)[is_unfit]
    return result


def _is_out_of_range(points: np.ndarray, layout: Layout, sigmas: np.ndarray) -> np.ndarray:
    low, high = np.array([(marginal.bins[0][0], marginal.bins[-1][1]) for marginal in layout.marginals]).T
    is_beyond = np.abs(points - points.clip(low, high)) > 0.1 * (high - low) + _FURTHEST_MOVE * sigmas
    is_beyond[:, [bool(x.words) or x.gaps == 1 for x in layout.marginals]] = False
    return is_beyond.any(axis=1)


def _warn_of_unfit_rows(is_unfit: np.ndarray, copied: int) -> None:
    if is_unfit.any():
        left = f" {copied:,} would move by over {_FURTHEST_MOVE:g} σ, and are left as they are." if copied else ""
        cause = f"{is_unfit.sum():,} of {len(is_unfit):,} rows do not fit the prior, first row {is_unfit.argmax()}."
        warnings.warn(
            f"{cause}{left} Check their units, any markers of missing values, and σ.", DoubtfulResultWarning, 4
        )
