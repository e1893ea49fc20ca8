"""Arrays and tensors as users hold them."""

from typing import TypeVar

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

from clsgd_lightning.errors import UserError

Signal = TypeVar("Signal", np.ndarray, Tensor)
# The modes of Pillow's images whose numbers are not the brightness or the colours.
_SHOWN_AS = {"1": "L"} | dict.fromkeys(("P", "PA", "CMYK", "YCbCr", "HSV"), "RGB")


def as_array(signal: np.ndarray | Tensor) -> np.ndarray:
    if isinstance(signal, Tensor):
        signal = signal.detach().cpu()
        signal = (signal.float() if signal.dtype == torch.bfloat16 else signal).numpy()
    if isinstance(signal, Image) and signal.mode in _SHOWN_AS:
        signal = signal.convert(_SHOWN_AS[signal.mode])
    array = np.asarray(signal)
    if array.dtype.kind not in "uif" or not array.size:
        raise UserError(f"The signal must hold real numbers; this one is {array.dtype} of shape {array.shape}.")
    mask = mask_of(signal)
    if mask is not None:  # so that what the mask hides has no effect
        array = np.where(mask, np.median([0] if mask.all() else array[~mask]).astype(array.dtype), array)
    return array


def is_complex(signal: object) -> bool:
    return (
        signal.is_complex()
        if isinstance(signal, Tensor)
        else isinstance(signal, np.ndarray) and np.iscomplexobj(signal)
    )


def mask_of(signal: object) -> np.ndarray | None:
    """Where a masked array is masked, if anywhere."""
    return np.ma.getmaskarray(signal) if isinstance(signal, np.ma.MaskedArray) and signal.mask.any() else None


def like(result: np.ndarray, signal: Signal) -> Signal:
    if isinstance(signal, Tensor):
        return torch.from_numpy(np.ascontiguousarray(result)).to(signal.device, signal.dtype)
    if not isinstance(signal, np.ma.MaskedArray):
        return result
    mask = np.ma.getmaskarray(signal)
    hidden = signal.data
    for axis, length in enumerate(result.shape):  # it may have been upscaled
        mask, hidden = (values.repeat(length // signal.shape[axis], axis) for values in (mask, hidden))
    return np.ma.masked_array(np.where(mask, hidden, result), mask, fill_value=signal.fill_value)


def rounded(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Integers are rounded and clipped, never wrapped around."""
    if dtype.kind == "f":
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    limits = np.iinfo(dtype)
    top = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
    return np.rint(values).clip(limits.min, top).astype(dtype)


def is_frame(thing: object) -> bool:
    """Whether it is a data frame of pandas, Polars or Arrow."""
    return hasattr(thing, "columns") and hasattr(thing, "shape")
