"""Masks as people save them → where the pixels are known."""

import numpy as np
from scipy import ndimage

from clsgd_lightning.errors import UserError

_RULE = "Known pixels are white (1), and lost ones black (0) or transparent."
_WIDE = 6.0  # pixels to the nearest known one
_SAMPLE = 100_000


def _is_blank(values: np.ndarray, colours: int = 2, share: float = 0.97) -> bool:
    """Whether nearly all pixels (n, C) have one or two values, as damage that was painted over has."""
    values = values[:: max(1, len(values) // _SAMPLE)]
    counts = np.sort(np.unique(np.nan_to_num(values.astype(float), nan=np.inf), axis=0, return_counts=True)[1])
    return bool(counts[-colours:].sum() >= share * len(values))


def _is_inverted(known: np.ndarray, pixels: np.ndarray) -> bool:
    """Whether the pixels that are marked as known look like damage, and the others like an image."""
    if _is_blank(pixels[~known]):
        return False
    are_strokes = known.mean() < 0.3 and np.quantile(ndimage.distance_transform_edt(~known), 0.9) > _WIDE
    if known.mean() > 0.5:  # which may be a drawing on blank paper
        return _is_blank(pixels[known], colours=1, share=0.999)
    return bool(are_strokes or _is_blank(pixels[known]))


def _uncovered(known: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Known pixels beside the lost ones, of the one value that those have, if that value is otherwise rare."""
    equal = (pixels == np.median(pixels[~known], axis=0)).all(axis=2)
    border = ndimage.binary_dilation(~known) & known
    if equal[~known].mean() < 0.9 or equal[border].mean() < 0.1:
        return np.zeros_like(known)
    beside = ndimage.binary_dilation(~known, np.ones((3, 3)), 4, mask=equal) & known
    return beside & (np.count_nonzero(beside) > 0.7 * np.count_nonzero(equal & known)) & (known.mean() > 0.7)


def mended_mask(mask: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Where pixels (H, W, C) are known, and the doubts about the mask (H, W)."""
    if mask.shape != pixels.shape[:2]:
        raise UserError(f"The mask has shape {mask.shape}, and the image {pixels.shape[:2]}. They must be the same.")
    levels = np.nan_to_num(mask.astype(np.float32))
    known = levels > levels.max() / 2
    if not known.any():
        raise UserError(f"The mask marks no pixel as known. {_RULE}")
    if known.all():
        return known, [f"The mask marks no pixel as lost, so nothing is filled. {_RULE}"]
    doubts = []
    grey = np.abs(levels / levels.max() - 0.5) < 0.35
    if grey.mean() > 0.1:
        doubts.append(f"The mask is not two-valued: {grey.mean():.0%} of it is grey, and was cut at half. {_RULE}")
    if _is_inverted(known, pixels):
        known = ~known
        doubts.append(f"The mask seems to be white on the damage, so it was inverted. {_RULE}")
    if (uncovered := _uncovered(known, pixels)).any():
        known = known & ~uncovered
        doubts.append(f"The mask is narrower than the damage, and was widened by {uncovered.sum():,} pixels.")
    return known, doubts
