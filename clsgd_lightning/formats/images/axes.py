"""What the axes of an image array are: as a user names them, or else as its shape suggests."""

import numpy as np

from clsgd_lightning.errors import UserError

_LETTERS = "STZICYX"
_THIN = 8  # voxels; the noise cannot be estimated in a narrower plane
_MOST_CHANNELS = 4  # RGBA; a longer axis is taken for slices
_MOST_BANDS = 16  # of a multispectral file, whose planes must then be far larger than that


def has_channels(shape: tuple[int, ...], channel_axis: int | None = -1) -> bool:
    """Whether that axis is short enough to hold the channels of an image."""
    if channel_axis is None or len(shape) < 3 or not -len(shape) <= channel_axis < len(shape):
        return False
    return shape[channel_axis] <= _MOST_CHANNELS


def is_volume(array: np.ndarray, channel_axis: int | None = -1) -> bool:
    """Whether an array without named axes is (Z, H, W), rather than one image with channels."""
    return array.ndim == 3 and not has_channels(array.shape, channel_axis)


def guessed_axes(shape: tuple[int, ...]) -> str:
    """For a file that names none: a short last axis holds channels, and those before the planes are sequences."""
    if len(shape) < 2:
        raise UserError(f"An image has at least two axes, and this array has shape {tuple(shape)}.")
    has_bands = len(shape) > 2 and shape[-1] <= min(_MOST_BANDS, min(shape[-3:-1]) // 4)
    plane = "YXC" if has_channels(shape) or has_bands else "YX"
    return plane.rjust(len(shape), "I")


def in_widest_plane(axes: str, shape: tuple[int, ...]) -> str:
    """A volume that is only a few voxels thick along X or Y is denoised in the plane of its other two axes."""
    if len(shape) < 3:
        return axes
    depth, height, width = shape[-3:]
    if min(height, width) >= min(_THIN, depth):
        return axes
    across = axes[-3]
    return axes[:-3] + (f"Y{across}X" if height < width else f"YX{across}")


def checked_axes(axes: object, shape: tuple[int, ...]) -> str:
    letters = axes.upper() if isinstance(axes, str) else ""
    once = all(letters.count(letter) <= 1 for letter in "TZCYX")
    if not (once and {"Y", "X"} <= set(letters) <= set(_LETTERS)):
        raise UserError(
            f"axes must name Y and X, and may name C (channels), Z, T and S (independent samples), not {axes!r}."
        )
    if len(letters) != len(shape):
        raise UserError(f"axes={letters} names {len(letters)} axes, and the image has shape {tuple(shape)}.")
    return letters
