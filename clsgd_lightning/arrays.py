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


def rounded(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Integers are rounded and clipped, never wrapped around."""
    if dtype.kind == "f":
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    limits = np.iinfo(dtype)
    top = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
    return np.rint(values).clip(limits.min, top).astype(dtype)
