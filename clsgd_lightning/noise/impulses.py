"""Impulse noise: wrong pixels that are too many to be hot ones, and are replaced from their neighbours."""

import numpy as np

_SAMPLE = 6000
_FEWEST = 0.005  # of the pixels
_MINOR_SIGN = 0.15  # of the impulses; stars, photons and hot pixels are all brighter
_OFFSETS = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]
_PIXELS_AT_ONCE = 1 << 18


def _outliers(values: np.ndarray, around: np.ndarray, grain: float, margin: float) -> np.ndarray:
    """values (n,) that are far from all but one of their sorted neighbours (n, 8). A thin line has two like it."""
    second_nearest = np.partition(np.abs(around - values[:, None]), 1, axis=1)[:, 1]
    return second_nearest > margin * (around[:, 5] - around[:, 2]) + grain


@np.errstate(invalid="ignore")
def without_impulses(plane: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, float] | None:
    """A plane (H, W) with its impulses replaced, in float64, and their share of the pixels. None if it has few."""
    if min(plane.shape) < 16:
        return None
    rng = np.random.default_rng(0)
    rows, columns = (rng.integers(side - 2, size=_SAMPLE) for side in plane.shape)
    values = plane[rows + 1, columns + 1].astype(np.float64)
    around = np.sort(np.stack([plane[rows + y, columns + x] for y, x in _OFFSETS], axis=1).astype(np.float64))
    usable = known[rows + 1, columns + 1] & np.isfinite(around).all(axis=1)
    if np.count_nonzero(usable) < _SAMPLE / 10:
        return None
    values, around = values[usable], around[usable]
    contrast = np.ptp(np.quantile(around[:, 4], [0.02, 0.98]))
    grain = 3 * np.median(around[:, 5] - around[:, 2]) + 0.08 * contrast
    found = _outliers(values, around, grain, 2.5)
    if found.mean() < _FEWEST or not grain:
        return None
    ends = values.min(), values.max()
    are_extreme = np.isin(values[found], ends).mean() > 0.9
    brighter = (values > around[:, 4])[found].mean()
    if not are_extreme and not _MINOR_SIGN < brighter < 1 - _MINOR_SIGN:
        return None

    result = plane.astype(np.float64)
    wrong = np.zeros(plane.shape, bool)
    if are_extreme:  # then the value tells, even where impulses touch
        wrong = np.isin(plane, np.intersect1d(ends, values[found])) & known
    for _ in range(1 if are_extreme else 2):
        padded = np.pad(np.where(wrong & are_extreme, np.nan, result), 1, "reflect")
        step = max(1, _PIXELS_AT_ONCE // plane.shape[1])
        for top in range(0, len(plane), step):
            part = np.s_[top : top + step]
            shape = result[part].shape
            around = np.stack([padded[top + y :, x:][: shape[0], : shape[1]].ravel() for y, x in _OFFSETS], axis=1)
            around.sort()
            if not are_extreme:
                wrong[part] |= _outliers(result[part].ravel(), around, 0.6 * grain, 1.0).reshape(shape) & known[part]
            counts = np.isfinite(around).sum(axis=1, keepdims=True)
            medians = np.take_along_axis(around, np.hstack([(counts - 1) // 2, counts // 2]), 1).mean(axis=1)
            medians = medians.reshape(shape)
            np.copyto(result[part], medians, where=wrong[part] & np.isfinite(medians))
    return (result, float(wrong.mean())) if wrong.mean() >= _FEWEST else None
