"""Arrays and tensors as users hold them."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.errors import UserError

Signal = TypeVar("Signal", np.ndarray, Tensor)


def as_array(signal: np.ndarray | Tensor) -> np.ndarray:
    if isinstance(signal, Tensor):
        signal = signal.detach().cpu()
        signal = (signal.float() if signal.dtype == torch.bfloat16 else signal).numpy()
    array = np.asarray(signal)
    if array.dtype.kind not in "uif" or not array.size:
        raise UserError(f"The signal must hold real numbers; this one is {array.dtype} of shape {array.shape}.")
    return array


def like(result: np.ndarray, signal: Signal) -> Signal:
    if isinstance(signal, Tensor):
        return torch.from_numpy(np.ascontiguousarray(result)).to(signal.device, signal.dtype)
    return result


def image_channels(array: np.ndarray, channel_axis: int | None) -> tuple[np.ndarray, int]:
    """The image as (H, W, C), and how many channels come before alpha."""
    has_channels = array.ndim == 3 and channel_axis is not None
    pixels = np.moveaxis(array, channel_axis or 0, -1) if has_channels else array[..., None]
    if pixels.ndim != 3 or pixels.shape[2] > 4:
        raise UserError(
            f"An image is (H, W), or (H, W, C) with up to 4 channels, not {array.shape}. "
            "For (C, H, W) pass channel_axis=0; sounds and points need a prior of their own."
        )
    return pixels, 3 if pixels.shape[2] >= 3 else 1


def rounded(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Integers are rounded and clipped, never wrapped around."""
    if dtype.kind == "f":
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    limits = np.iinfo(dtype)
    top = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
    return np.rint(values).clip(limits.min, top).astype(dtype)
