"""An image array with named axes and its metadata: what a reader gives, and a writer takes back."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import rounded
from clsgd_lightning.formats.images.axes import checked_axes, has_channels
from clsgd_lightning.formats.images.lazy import Array, Mapped, Paged
from clsgd_lightning.formats.levels import full_scale


@dataclass(frozen=True)
class Picture:
    """axes: a letter for each axis. Slices along Z, T or I (an unnamed sequence) may be alike; along S they are not.

    colour: "RGB", "CMYK", "channels" that stay apart, "grey", or "unknown" to let the pixels tell.
    alpha: the channel that is not data.
    metadata: by the name that a warning would call it. What has the value None lives in `source`.
    source: what the writer of the same family needs to keep all of the file.
    scale: the values meant are scale[0] · stored + scale[1].
    no_data: the stored value that marks a missing pixel. `mask` marks them too, as a masked array's does.
    lost: names of what no output can keep.
    copied: names of further images in the file that are not known to be measurements, and pass through.
    premultiplied: whether the file says that its colours are multiplied by alpha.
    """

    array: Array
    axes: str
    colour: str = "unknown"
    alpha: int | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    source: Any = None
    scale: tuple[float, float] = (1.0, 0.0)
    no_data: float | None = None
    lost: tuple[str, ...] = ()
    copied: tuple[str, ...] = ()
    premultiplied: bool = False
    mask: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.array.dtype.kind not in "uifc" or 0 in self.array.shape:
            raise UserError(f"An image must hold numbers; this one is {self.array.dtype} of {self.array.shape}.")

    def length(self, letter: str) -> int:
        return self.array.shape[self.axes.index(letter)] if letter in self.axes else 1

    @property
    def planes(self) -> int:
        return math.prod(self.array.shape) // math.prod(map(self.length, "YXC"))

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype.newbyteorder("=")

    @property
    def may_be_colour(self) -> bool:
        return self.colour in ("RGB", "CMYK") or (self.colour == "unknown" and len(self.data_channels) == 3)

    @property
    def data_channels(self) -> list[int]:
        return [channel for channel in range(self.length("C")) if channel != self.alpha]

    def part(self, function: Callable[[np.ndarray], np.ndarray]) -> "Picture":
        """Returns the real part, the imaginary part or the magnitude of a complex picture. A real one is itself."""
        if self.dtype.kind != "c":
            return self
        return replace(self, array=Mapped(self.array, function, np.finfo(self.dtype).dtype))

    def named(self, axes: str | None) -> "Picture":
        """With the axes that a user gives."""
        if axes is None or (axes := checked_axes(axes, self.array.shape)) == self.axes:
            return self
        same_channels = axes.find("C") == self.axes.find("C")
        return replace(self, axes=axes) if same_channels else replace(self, axes=axes, colour="channels", alpha=None)

    def as_meant(self) -> "Picture":
        """For another family of files, which knows nothing of `scale`, premultiplied colours and `source`."""
        picture = replace(self, source=None)
        if self.premultiplied and self.alpha is not None:
            picture = picture._with_straight_alpha(self.alpha)
        slope, offset = self.scale
        if (slope, offset) == (1, 0):
            return picture
        dtype = _type_for_scaled(self.dtype, slope, offset)
        array = Mapped(picture.array, lambda values: rounded(values.astype(float) * slope + offset, dtype), dtype)
        no_data = None if self.no_data is None else self.no_data * slope + offset
        return replace(picture, array=array, scale=(1.0, 0.0), no_data=no_data)

    def _with_straight_alpha(self, alpha: int) -> "Picture":
        outer = min(self.axes.index(letter) for letter in "YXC")
        channel_axis = self.axes.index("C") - outer

        def page(number: int) -> np.ndarray:
            stored = np.asarray(self.array[np.unravel_index(number, self.array.shape[:outer])])
            samples = np.moveaxis(stored, channel_axis, -1).astype(float)
            opacity = samples[..., alpha, None] / full_scale(self.dtype)
            samples[..., self.data_channels] /= np.where(opacity > 0, opacity, 1)
            return rounded(np.moveaxis(samples, -1, channel_axis), self.dtype)

        return replace(self, array=Paged(page, outer, self.array.shape, self.dtype), premultiplied=False)

    def sequences(self) -> Iterator["Frames"]:
        """Along Z if it has a few slices, or else along the longest of Z, T and I. Every other axis is apart."""
        shape = self.array.shape
        candidates = [axis for axis, letter in enumerate(self.axes) if letter in "ZTI"]
        along = max(
            candidates, key=lambda axis: (self.axes[axis] == "Z" and shape[axis] > 3, shape[axis]), default=None
        )
        apart = [axis for axis, letter in enumerate(self.axes) if letter not in "CYX" and axis != along]
        for index in np.ndindex(*(shape[axis] for axis in apart)):
            yield Frames(self, along, dict(zip(apart, index, strict=True)))


@dataclass(frozen=True)
class Frames:
    """One sequence of a picture's planes, read and written as (n, H, W, C)."""

    picture: Picture
    along: int | None
    fixed: dict[int, int]

    def __len__(self) -> int:
        return 1 if self.along is None else self.picture.array.shape[self.along]

    def _place(self, start: int, stop: int) -> tuple[tuple[Any, ...], list[int]]:
        """The index of those frames, and where N, Y, X and C lie in what it gives, with any missing ones last."""
        axes = self.picture.axes
        key = tuple(self.fixed.get(i, slice(start, stop) if i == self.along else slice(None)) for i in range(len(axes)))
        left = "".join("N" if i == self.along else letter for i, letter in enumerate(axes) if i not in self.fixed)
        left += "".join(letter for letter in "NC" if letter not in left)
        return key, [left.index(letter) for letter in "NYXC"]

    def read(self, start: int, stop: int) -> np.ndarray:
        if self.picture.dtype.kind == "c":
            raise UserError("It is complex. Save its magnitude, or its real and imaginary part as two images.")
        key, order = self._place(start, stop)
        try:
            block = np.asarray(self.picture.array[key]).astype(self.picture.dtype, copy=False)
        except (UserError, MemoryError):
            raise
        except Exception as error:  # each decoder raises its own kinds
            raise UserError(f"Its pixels cannot be read: {error}. Mend or remove it.") from error
        return block.reshape(block.shape + (1,) * (4 - block.ndim)).transpose(order)

    def missing(self, start: int, block: np.ndarray) -> np.ndarray | None:
        """Where the frames that were read from `start` hold no measurement, if the picture says so anywhere."""
        picture = self.picture
        if picture.mask is not None:
            marks = replace(picture, array=picture.mask.view(np.uint8))
            return replace(self, picture=marks).read(start, start + len(block)).astype(bool)
        return None if picture.no_data is None else block == picture.no_data

    def write(self, out: Any, start: int, block: np.ndarray) -> None:
        """Into the same place of an array shaped like the picture's."""
        key, order = self._place(start, start + len(block))
        block = block.transpose(np.argsort(order))
        out[key] = block.reshape(block.shape[: len(key) - len(self.fixed)])


def _ends(dtype: np.dtype) -> list[float]:
    return [np.iinfo(dtype).min, np.iinfo(dtype).max] if dtype.kind in "ui" else [-np.inf, np.inf]


def _type_for_scaled(stored: np.dtype, slope: float, offset: float) -> np.dtype:
    """The narrowest type that tells all the scaled values apart."""
    unsigned = np.dtype(f"u{stored.itemsize}")
    ends = sorted(slope * end + offset for end in _ends(stored))
    if ends == _ends(unsigned):
        return unsigned
    if abs(offset) > abs(slope) * 2**22:
        return np.dtype(np.float64)
    return np.result_type(stored, np.float32)


def picture_of(array: np.ndarray, axes: str | None, channel_axis: int | None) -> Picture:
    """An array as `denoise` takes it."""
    if axes is not None:
        return Picture(array, checked_axes(axes, array.shape))
    if array.ndim == 2 or (array.ndim > 2 and channel_axis is None):
        return Picture(array, "YX".rjust(array.ndim, "I"))
    if array.ndim != 3 or channel_axis is None or not has_channels(array.shape, channel_axis):
        raise UserError(
            f"An image is (H, W), or (H, W, C) with up to 4 channels, not {array.shape}. Name its axes, as in "
            'axes="ZYX" or axes="CYX". A sound needs rate=, and points need a prior of their own.'
        )
    letters = ("CYX", "YCX", "YXC")[channel_axis]
    channels = array.shape[channel_axis]
    return Picture(array, letters, "RGB" if channels > 2 else "grey", channels - 1 if channels in (2, 4) else None)
