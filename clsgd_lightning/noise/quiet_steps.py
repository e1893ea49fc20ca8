"""A bound on a blind estimate. Where edges leave no block flat, the steps between near pixels still show the noise.

A scene only widens those steps. So a model that expects them wider than they are has taken the scene for noise.
"""

from dataclasses import replace

import numpy as np

from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.traces import quiet_level

_SAMPLE = 4096
# On the corners of a square: along a row, along a column, and along both. White noise keeps its variance in each.
_STEPS = np.array([[1, -1, 0, 0], [1, 0, -1, 0], [1, -1, -1, 1]]) / np.sqrt([[2], [2], [4]])
_OVERESTIMATED = 0.72  # their deviation, over the one that the model expects
_WHITE = 0.85  # smoothed noise has less along both axes than along one
_ROUNDING, _COMPRESSION = 0.3, 2.0  # in grey levels: what these may have taken from a step


def _core(steps: np.ndarray) -> float:
    """Returns the deviation of the narrow ones, which no edge widens."""
    return quiet_level(steps**2, 1, 6.0, 0.2)[0] ** 0.5


def within_quiet_steps(model: NoiseModel, pixels: np.ndarray, invalid: np.ndarray, is_jpeg: bool) -> NoiseModel:
    """Returns the model of pixels (H, W, C) with `invalid` (C, H, W), or a weaker one if their steps contradict it."""
    if model.is_noiseless or min(pixels.shape[:2]) < 8:
        return model
    is_white = all(spectrum.is_white for spectrum in model.spectra)
    rng = np.random.default_rng(0)
    for lag in (1,) if is_white else (1, 2):
        rows, columns = (rng.integers(length - lag, size=_SAMPLE // len(invalid)) for length in pixels.shape[:2])
        corners = np.stack([pixels[rows + lag * y, columns + lag * x] for y, x in np.ndindex(2, 2)]).astype(float)
        with np.errstate(invalid="ignore"):
            expected = np.stack([model.deviation(c, x) for c, x in enumerate(corners.mean(axis=0).T)], axis=1)
        if model.level_map is not None:
            expected *= model.level_map.at(rows / len(pixels), columns / pixels.shape[1])
        is_usable = np.isfinite(corners).all(axis=0) & ~invalid[:, rows, columns].T & (expected > 0)
        corners, expected = corners[:, is_usable], expected[is_usable]
        if len(levels := np.unique(corners[0])) < 2:
            return model
        level = np.diff(levels).min()
        steps = _STEPS @ (corners + level * rng.random(corners.shape))  # or rounding would make many of them zero
        hidden = level * (_ROUNDING if is_white else _COMPRESSION) / np.median(expected)
        gains = np.min([spectrum.step_gains(lag) for spectrum in model.spectra], axis=0)
        ratios = ([_core(own / expected) for own in steps] + hidden) / gains.clip(1e-9)
        if ratios.min() >= _OVERESTIMATED:
            continue
        along, down, both = map(_core, steps)
        if min(along, down, both) < level:  # repeated pixels, as in an enlarged image, say nothing about the noise
            return model
        if (is_white and not is_jpeg) or both > _WHITE * min(along, down):
            return NoiseModel.white(min(along, down, both), pixels.shape[2], model.colour)
        if is_jpeg:  # its noise is not white, but a gauge states it as one level
            return model
        factor = min(1.0, *ratios[:2])  # the last says more about how smooth the noise is than how strong
        return replace(model, spectra=tuple(spectrum.scaled(factor) for spectrum in model.spectra))
    return model
