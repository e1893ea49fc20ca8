"""Offsets that whole rows share, as a sensor's readout leaves them. Columns are the rows of the transpose."""

import numpy as np

_SMALLEST_SIDE = 48
_COLUMNS_TO_DETECT = 96
_MOST_ROWS_TO_DETECT = 400
_VISIBLE = 0.2  # of the grain's deviation
_AGREEMENT = 0.55  # between the two halves of the image
_LEFT = (0.05, 1.2)  # of the image's variance, once the offsets are gone
_MAD = 1.4826


def _steps(plane: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.diff(np.where(known, plane, np.nan).astype(np.float64), axis=0)


def _medians(values: np.ndarray) -> np.ndarray:
    """Returns the median of each row, without its NaN; NaN if it has nothing else."""
    ordered = np.sort(values, axis=1)
    counts = np.isfinite(ordered).sum(axis=1, keepdims=True)
    return np.take_along_axis(ordered, np.hstack([(counts - 1) // 2, counts // 2]), 1).mean(axis=1)


def _has_stripes(plane: np.ndarray, known: np.ndarray) -> bool:
    """Offsets show alike on the left and on the right, in most rows, and anew in each. A scene's edges do not."""
    top = max(0, (len(plane) - _MOST_ROWS_TO_DETECT) // 2)
    part = np.s_[top : top + _MOST_ROWS_TO_DETECT, :: max(1, plane.shape[1] // _COLUMNS_TO_DETECT)]
    steps = _steps(plane[part], known[part])
    halves = np.stack([_medians(np.diff(half, axis=0)) for half in np.array_split(steps, 2, axis=1)])
    halves = halves[:, np.isfinite(halves).all(axis=0)]
    if halves.shape[1] < _SMALLEST_SIDE - 2:
        return False
    common, differing = (np.median(np.abs(x)) ** 2 for x in (halves.sum(axis=0), halves[0] - halves[1]))
    grain = np.nanmedian(np.abs(steps)) ** 2 / 2
    if common - differing < max(_AGREEMENT * (common + differing), 24 * _VISIBLE**2 * grain) or not common:
        return False
    # The second differences of independent offsets correlate by −2/3.
    signs = np.sign(halves.sum(axis=0))
    return bool((signs[1:] * signs[:-1]).mean() < -0.28) and not _is_a_wave(halves.sum(axis=0))


def _is_a_wave(curvatures: np.ndarray) -> bool:
    """Whether short stretches of these second differences are each one sinusoid, as those of a grating are."""
    stretches = np.lib.stride_tricks.sliding_window_view(curvatures, min(32, len(curvatures)))[::8]
    powers = np.abs(np.fft.rfft(stretches * np.hanning(stretches.shape[1]))) ** 2
    return bool(np.median(np.sort(powers)[:, -4:].sum(axis=1) / powers.sum(axis=1)) > 0.96)


@np.errstate(invalid="ignore", divide="ignore")
def row_offsets(plane: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """(H,) for a plane (H, W), or None if there are none to be seen."""
    if min(plane.shape) < _SMALLEST_SIDE or not _has_stripes(plane, known):
        return None
    from scipy.linalg import solveh_banded  # slow to import
    from scipy.ndimage import uniform_filter1d

    every = max(1, plane.shape[1] // 2048)
    steps = _steps(plane[:, ::every], known[:, ::every])
    centres = np.nan_to_num(_medians(steps))
    spread = _MAD * np.nanmedian(np.abs(steps - centres[:, None])) or 1e-3 * np.abs(centres).mean()
    # Each step is a mean over the places where the scene is flat.
    for _ in range(3):
        deviations = np.nan_to_num((steps - centres[:, None]) / spread, nan=1e3).clip(-1e3, 1e3)
        edges = uniform_filter1d(deviations, 7, axis=1) ** 2
        weights = np.exp(-edges.clip(0, 50) / 0.9 - deviations**2 / 18) + 1e-9
        centres += spread * (weights * deviations).sum(axis=1) / weights.sum(axis=1).clip(1)
    variance = (_MAD * np.median(np.abs(np.diff(centres)))) ** 2 / 6
    # The posterior mean of independent offsets, given those steps. The scene's own slope adds to their error.
    precisions = 1 / (spread**2 / weights.sum(axis=1) + 0.004 * spread**2 + 1e-4 * variance)
    precisions *= centres**2 < 32 * variance  # an edge across the whole image
    centres -= uniform_filter1d(centres * (precisions > 0), 65, mode="nearest")
    ahead, behind = np.append(precisions, 0), np.insert(precisions, 0, 0)
    pulls = precisions * centres
    offsets = solveh_banded([-behind, ahead + behind + 1 / variance], np.insert(pulls, 0, 0) - np.append(pulls, 0))
    return offsets if _are_offsets(offsets, steps, np.where(known, plane, np.nan)[:, ::every]) else None


def _are_offsets(offsets: np.ndarray, steps: np.ndarray, plane: np.ndarray) -> bool:
    """In a chequered scene, as many steps go against them as with them. And without its bars, a bar code is blank."""
    own = np.diff(offsets)[:, None]
    left = np.nanvar(plane - offsets[:, None]) / np.nanvar(plane)
    return bool(np.nanmean(steps * own) > np.mean(own**2) / 2 and _LEFT[0] < left < _LEFT[1])
