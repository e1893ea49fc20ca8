"""Windows of taps at several scales, in signals (C, H, W). A trace has a height of 1.

At a stride of s the taps lie s apart, on a copy that binomial filters have smoothed so that it does not alias. They
see a window s times as wide, at the cost of a small one.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from clsgd_lightning.signals.dataset import sample_positions
from clsgd_lightning.signals.layout import Layout


def as_planes(signal: Any, layout: Layout) -> Any:
    """(C, H, W), from an array or a tensor that may lack the axes whose length is 1."""
    return signal.reshape(layout.channels, -1, signal.shape[-1])


def as_signal(planes: Any, layout: Layout) -> Any:
    """Without the axis of a single channel, or a trace's height."""
    planes = planes[:, 0] if layout.window[0] == 1 else planes
    return planes[0] if layout.channels == 1 else planes


@cache
def response(stride: int, size: int) -> tuple[np.ndarray, int]:
    """The filter of a stride along one axis, and where it starts for the first tap. Windows share their centres."""
    weights = np.ones(1)
    for step in 2 ** np.arange(stride.bit_length() - 1):
        weights = np.convolve(weights, np.r_[1, np.zeros(step - 1), 2, np.zeros(step - 1), 1] / 4)
    return weights, -(size - 1) * (stride - 1) // 2 - len(weights) // 2


def _windows(planes: np.ndarray, layout: Layout, stride: int) -> np.ndarray:
    """(C, rows, columns, height, width): a window wherever the finest one fits. Wider ones see reflections."""
    weights, start = response(stride, layout.size)
    reach = (layout.size - 1) * stride + 1
    for axis in (axis for axis, taps in zip((1, 2), layout.window, strict=True) if taps > 1):
        length = planes.shape[axis] - layout.size + reach
        after = length + len(weights) - 1 + start - planes.shape[axis]
        padded = np.pad(planes, [(-start, after) if other == axis else (0, 0) for other in range(3)], "reflect")
        planes = sliding_window_view(padded, len(weights), axis) @ weights.astype(np.float32)
    spans = [(taps - 1) * stride + 1 for taps in layout.window]
    return sliding_window_view(planes, spans, (1, 2))[..., ::stride, ::stride]


def tap_vectors(planes: np.ndarray, layout: Layout, keep: float, rng: np.random.Generator) -> Iterator[Tensor]:
    """(n, strides · C, height, width), for a share `keep` of the places. None holds NaN."""
    scales = [_windows(planes, layout, stride) for stride in layout.strides]
    places = scales[0].shape[1:3]
    for positions in sample_positions(places[0] * places[1], keep, rng):
        rows, columns = np.unravel_index(rng.permutation(positions), places)
        taps = np.concatenate([windows[:, rows, columns] for windows in scales]).swapaxes(0, 1)
        taps = taps[np.isfinite(taps).all(axis=(1, 2, 3))]
        if len(taps):
            yield torch.from_numpy(taps).float()


def noise_covariance(layout: Layout) -> Tensor:
    """(d, d), of the vectors of white noise with σ = 1."""
    size, strides = layout.size, layout.strides
    origin = -response(strides[-1], size)[1]
    filters = np.zeros((len(strides), size, 2 * origin + size + 1))
    for scale, stride in enumerate(strides):
        weights, start = response(stride, size)
        for tap in range(size):
            filters[scale, tap, origin + start + tap * stride :][: len(weights)] = weights

    def between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        along = first @ second.T
        return np.kron(np.eye(layout.channels), np.kron(along, along) if layout.window[0] > 1 else along)

    return torch.from_numpy(np.block([[between(first, second) for second in filters] for first in filters]))
