"""Fine structure that is not noise: drawn and dithered images, and the mosaic of a colour filter."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from clsgd_lightning.compute.dct import patch_basis
from clsgd_lightning.noise.blocks import FINEST, RADIUS, blocks_of, product
from clsgd_lightning.noise.invalid_pixels import contrast_of, sample_of
from clsgd_lightning.noise.power_spectrum import BLOCK_SIDE

_MOST_PIXELS = 1 << 16
_STRIP = 48
_FLAT_SHARE = 0.08  # of the pixels, in exactly constant 3×3 squares
_CONTINUED_SHARE = 0.12  # of the large steps; noise of many values hardly ever repeats one
_CONTINUED_AMONG_FEW = 0.36  # independent noise reaches a quarter, with two values
_BACKGROUND = 0.35  # of the pixels, with one value
_FEW_VALUES = 64
_BLUE = 1.7  # the finest frequencies' power over the middle ones'; a sensor's noise has no more than 1
_PERIODS = (2, 4, 6)  # Bayer, quad Bayer and X-Trans
_CELL = 24
_WIDEST = 8 * _CELL
_PERIODIC_SHARE = 0.05  # of a cell's variance about a plane
_BAYER_SHARE = 0.015  # strong noise leaves no more, and chance gives a pattern of so few values less
_LOPSIDED = -0.45  # the skewness of dark strokes on paper
_INKED = 0.3  # of the blocks
_GRAIN = 0.15  # of the contrast: the range of a blank block of paper
_SHADED = 0.17
_FLAT_STEPS = 0.02  # the median squared step over the mean; photographs, slides and scans have 0.07 or more
_SHARP_STEP = 0.25  # of the contrast
_IN_SHARP_STEPS = 0.8  # of the energy; print has 0.98, and photographs 0.6


def _strips(plane: np.ndarray, most: int = _MOST_PIXELS) -> np.ndarray:
    """(n, rows, W) in float64, from all over a plane. They start on multiples of every period."""
    if plane.size <= most or len(plane) < 2 * _STRIP:
        return plane[None, :, :4096].astype(np.float64)
    count = min(len(plane) // _STRIP, max(4, most // (_STRIP * plane.shape[1])))
    tops = ((np.arange(count) + 0.5) * (len(plane) // _STRIP) / count).astype(int) * _STRIP
    return np.stack([plane[top : top + _STRIP] for top in tops]).astype(np.float64)


def _has_wide_steps(strips: np.ndarray) -> bool:
    """Rounding and compression leave flat areas too, but with steps of one between them."""
    steps = np.abs(np.diff(strips, axis=2))
    return bool(steps.any() and np.median(steps[steps > 0]) > 3)


def _has_only_strokes(contrasts: np.ndarray) -> bool:
    """Whether all that differs from the background is strong, thin and connected, as small text is.

    Noise that was clipped at black is mostly faint, and single photons are not connected.
    """
    is_ink = contrasts != 0
    usual, strongest = np.quantile(np.abs(contrasts[is_ink]), [0.5, 0.999])
    if min(contrasts.shape[1:]) < 9 or not usual > 0.3 * strongest:
        return False
    inside = sliding_window_view(is_ink, (9, 9), (1, 2))[:, ::4, ::4].all(axis=(3, 4))
    ink = is_ink.mean()
    return bool(inside.mean() < 0.1 * ink and (is_ink[:, 1:] & is_ink[:, :-1]).mean() > ink * (ink + 0.25))


@np.errstate(invalid="ignore")
def drawn_kind(plane: np.ndarray) -> str | None:
    """What a plane (H, W) looks like, if its steps are too exact or too regular for noise."""
    strips = _strips(plane)
    sample = strips[:, ::3, ::3]
    values, counts = np.unique(sample[np.isfinite(sample)], return_counts=True)
    if min(plane.shape) < 8 or len(values) < 2:
        return None
    has_few_values = len(values) <= _FEW_VALUES
    if has_few_values:
        power = np.square(blocks_of([strip[None] for strip in strips], 500).coefficients[0])
        finest, middle = power[:, FINEST].mean(axis=1), power[:, (RADIUS > 1.9) & (RADIUS < 4)].mean(axis=1)
        if np.count_nonzero(finest > _BLUE * middle) > max(12, 0.4 * np.count_nonzero(finest)):
            return "a dithered print"
        if len(values) == 2 and len(np.unique(plane)) == 2:
            return "a mask, a code or a print of two values"
    if counts.max() > _BACKGROUND * sample.size and _has_only_strokes(strips - values[counts.argmax()]):
        return "labels, text or a drawing"

    along = strips[:, :, 1:] == strips[:, :, :-1]
    down = strips[:, 1:] == strips[:, :-1]
    in_threes = along[:, :, 1:] & along[:, :, :-1]
    is_flat = in_threes[:, 1:-1] & in_threes[:, 2:] & in_threes[:, :-2] & down[:, 1:, 2:] & down[:, :-1, 2:]
    if is_flat.mean() < _FLAT_SHARE:
        return None
    counts = np.unique(strips[:, 1:-1, 2:][is_flat], return_counts=True)[1]
    if has_few_values and np.count_nonzero(counts > 0.02 * counts.sum()) > 3 and _has_wide_steps(strips):
        return "an image of few colours"
    # An edge that was drawn goes on with the same two values. Compression leaves such edges too, but only faint ones.
    least = 0 if has_few_values else 4 * np.diff(values).min()
    steps = np.abs(np.diff(strips, axis=2))[:, 1:] > least, np.abs(np.diff(strips, axis=1))[:, :, 1:] > least
    repeats = down[:, :, 1:] & down[:, :, :-1], along[:, 1:] & along[:, :-1]
    continued = sum(np.count_nonzero(step & repeat) for step, repeat in zip(steps, repeats, strict=True))
    enough = _CONTINUED_AMONG_FEW if has_few_values else _CONTINUED_SHARE
    return "labels, text or a drawing" if continued > enough * sum(map(np.count_nonzero, steps)) > 0 else None


def _usual_pattern(periods: np.ndarray) -> np.ndarray:
    """Returns each cell's usual level. A filter shows in every period, and evenly spaced text only in some."""
    pattern = np.median(periods, axis=(3, 5))
    return pattern - pattern.mean(axis=(3, 4), keepdims=True)


@np.errstate(invalid="ignore", divide="ignore")
def mosaic_period(plane: np.ndarray) -> int:
    """The side of a pattern that repeats all over a plane (H, W), as a colour filter's does; 1 if there is none."""
    left = max(0, (plane.shape[1] - _WIDEST) // 2) // _CELL * _CELL
    strips = _strips(plane[:, left : left + _WIDEST], _MOST_PIXELS // 2)
    rows, columns = (side // _CELL for side in strips.shape[1:])
    if min(rows, columns) < 2:
        return 1
    cells = strips[:, : rows * _CELL, : columns * _CELL].reshape(-1, rows, _CELL, columns, _CELL).swapaxes(2, 3)
    shares = {}
    for period in _PERIODS:
        repeats = _CELL // period
        periods = cells.reshape(*cells.shape[:3], repeats, period, repeats, period)
        within = periods - periods.mean(axis=(4, 6), keepdims=True)
        if period > 2:  # lines of text and slopes repeat along one axis alone
            patterns = within.mean(axis=(3, 5))
            patterns = patterns - patterns.mean(axis=3, keepdims=True) - patterns.mean(axis=4, keepdims=True)
        else:  # a slope passes for a pattern, and with the other sign in the periods that start one pixel on
            shifted = cells[..., 1:-1, 1:-1].reshape(*cells.shape[:3], repeats - 1, 2, repeats - 1, 2)
            shifted = _usual_pattern(shifted - shifted.mean(axis=(4, 6), keepdims=True))
            patterns = (_usual_pattern(within) + shifted[..., ::-1, ::-1]) / 2
        # Chance patterns of diagonal neighbours are independent, even under stripes.
        shared = (patterns[:, 1:, 1:] * patterns[:, :-1, :-1]).mean(axis=(3, 4))
        ratios = shared / np.square(within[:, 1:, 1:]).mean(axis=(3, 4, 5, 6))
        ratios = ratios[np.isfinite(ratios)]
        shares[period] = float(np.median(ratios)) if ratios.size else 0.0
    best = max(shares.values())
    if best == shares[2] > _BAYER_SHARE:
        return 2
    return next(period for period, share in shares.items() if share >= 0.5 * best) if best > _PERIODIC_SHARE else 1


@np.errstate(invalid="ignore", divide="ignore")
def is_like_print(plane: np.ndarray) -> bool:
    """Whether dark, sharp strokes on an even ground fill so much of a plane (H, W) that few blocks are blank."""
    means, coefficients, _ = blocks_of(
        [strip[None] for strip in _strips(plane[:, : 4 * _WIDEST], _MOST_PIXELS // 2)], 500
    )
    if means.size < 50:
        return False
    pixels = product(coefficients[0], patch_basis(BLOCK_SIDE).numpy())
    deviations = pixels.std(axis=1)
    is_inked = (pixels**2 * pixels).mean(axis=1) / deviations**3 < _LOPSIDED
    is_strong = deviations > 0.5 * np.quantile(deviations, 0.9)
    share = (is_inked & is_strong).mean()
    darkens = np.corrcoef(means[0], deviations)[0, 1] < -0.5  # unless all blocks hold ink
    return bool(share > _INKED * (1 if darkens else 2))


def is_line_art(plane: np.ndarray) -> bool:
    """Whether a plane (H, W) is of strokes or flat shapes, as print and drawings are, and not like a photograph.

    Without noise, most of its pixels are then flat, and sharp edges hold most of its gradient's energy.
    """
    steps = np.hypot(np.diff(plane, axis=0)[:, 1:], np.diff(plane, axis=1)[1:]) ** 2
    if not steps.any():
        return False
    is_flat = np.median(steps) < _FLAT_STEPS * steps.mean()
    is_sharp = steps[steps > (_SHARP_STEP * contrast_of(plane, 0.0)) ** 2].sum() > _IN_SHARP_STEPS * steps.sum()
    return bool(is_flat and is_sharp) or is_like_print(plane)


def shaded_share(plane: np.ndarray) -> float:
    """Returns the share of shading, as in photographs, among the blocks of a clean plane (H, W) that are not blank."""
    if min(plane.shape) < 8:
        return 0.0
    blocks = sliding_window_view(plane, (8, 8))[::4, ::4]
    ranges = np.ptp(blocks, axis=(2, 3)) / (contrast_of(plane, 0.0) or 1.0)
    return float(np.mean(ranges[ranges > _GRAIN] < 0.45)) if (ranges > _GRAIN).any() else 0.0


def is_partly_shaded(images: list[np.ndarray]) -> bool:
    return bool(np.mean([shaded_share(x.reshape(-1, x.shape[-1])) for x in images]) > _SHADED)


def noise_of_paper(plane: np.ndarray) -> float:
    """A bound on σ: what is brighter than the paper's usual value can only be noise. Infinite if that is clipped."""
    values = np.sort(sample_of(plane))
    values = values[np.isfinite(values)]
    if np.mean(values == values[-1]) > 0.02:
        return np.inf
    width = len(values) // 4
    start = int((values[width:] - values[:-width]).argmin())
    paper = values[start : start + width].mean()
    return float(np.sqrt(np.square(values[values > paper] - paper).mean()))


def phases_of(period: int) -> list[tuple[slice, slice]]:
    return [np.s_[row::period, column::period] for row in range(period) for column in range(period)]
