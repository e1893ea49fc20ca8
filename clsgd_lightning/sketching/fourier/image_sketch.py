"""The sketch of all overlapping windows of a periodic image or trace, and its gradient in the samples."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import fold, unfold

from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.taps import response
from clsgd_lightning.sketching.fourier.kernel import fourier_gradient, fourier_sum, is_fused, refuse_gradient
from clsgd_lightning.sketching.fourier.supports import supports_of

SIDE_STEP = 32  # the kernel takes a row of patches in runs, whose length divides this on any processor
_ENTRIES_AT_ONCE = 1 << 26  # of windows that are copied out, on a device
_FREQUENCIES_AT_ONCE = 64  # for each thread; fewer divide the work more evenly, and gather the patches more often


def smoothing_filters(layout: Layout, height: int, width: int) -> Tensor:
    """The transfer functions (strides − 1, 1, height, width // 2 + 1) that give the copies of the coarser scales."""

    def along(stride: int, length: int) -> np.ndarray:
        weights, start = response(stride, layout.size)
        return np.exp(2j * np.pi * np.outer(np.fft.fftfreq(length), start + np.arange(len(weights)))) @ weights

    filters = [np.outer(along(stride, height), along(stride, width)[: width // 2 + 1]) for stride in layout.strides]
    return torch.from_numpy(np.stack(filters)[1:, None]).to(torch.complex64)


def _wrapped(scales: Tensor, layout: Layout) -> Tensor:
    """With what the last windows reach round the border. Each row of a trace goes on in the next."""
    reach = (layout.size - 1) * layout.strides[-1]
    height, width = scales.shape[-2:]
    is_trace = layout.window[0] == 1
    later = [scales.roll(-turn, -2) if is_trace else scales for turn in range(1, 1 + math.ceil(reach / width))]
    scales = torch.cat([scales, *later], -1)[..., : width + reach]
    return scales if is_trace else torch.cat([scales] * (1 + math.ceil(reach / height)), -2)[..., : height + reach, :]


class _Group(NamedTuple):
    """Frequencies with one support: their indices, where their coordinates lie in the image, and their values there."""

    members: np.ndarray
    offsets: np.ndarray
    frequencies: np.ndarray


class Patches:
    """The windows of `wrapped` copies (strides, C, H, W), for the CPU's kernel.

    What holds the GIL is done once, and before the threads start, since each would wait for the other to let it go.
    """

    def __init__(self, wrapped: Tensor, layout: Layout, frequencies: Tensor) -> None:
        self.shape = wrapped.shape
        self.flat = wrapped.detach().contiguous().view(-1).numpy()
        self.pitch = wrapped.shape[-1]
        self.width = self.pitch - (layout.size - 1) * layout.strides[-1]
        scale, channel, row, column = np.indices((*wrapped.shape[:2], *layout.window)).reshape(4, -1)
        stride = np.array(layout.strides)[scale]
        offsets = np.ravel_multi_index((scale, channel, row * stride, column * stride), wrapped.shape)
        self.groups = []
        for support in supports_of(frequencies):
            coordinates, count = support.coordinates.numpy(), math.ceil(len(support.members) / _FREQUENCIES_AT_ONCE)
            for members in np.array_split(support.members.numpy(), count):
                self.groups.append(_Group(members, offsets[coordinates], frequencies.numpy()[members][:, coordinates]))
        self.groups.sort(key=lambda group: -group.frequencies.size)  # so that the threads end together

    def _starts(self, rows: range) -> np.ndarray:
        from clsgd_lightning.sketching.fourier.fused import WIDTH

        return np.add.outer(np.arange(rows.start, rows.stop, rows.step) * self.pitch, np.arange(0, self.width, WIDTH))

    def sums(self, rows: range) -> Tensor:
        from clsgd_lightning.sketching.fourier.fused_points import sums_over

        starts = self._starts(rows).ravel()
        sums = on_threads(lambda group: sums_over(self.flat, starts, group.offsets, group.frequencies), self.groups)
        order = np.concatenate([group.members for group in self.groups]).argsort()
        return torch.from_numpy(np.concatenate(sums)[order].astype(np.complex64))

    def gradient(self, rows: range, residual: Tensor, every: int, first: int) -> Tensor:
        """From one row in `every`. Each group of frequencies takes other rows, starting at `first`."""
        from clsgd_lightning.sketching.fourier.fused_points import add_gradients

        starts, weights = self._starts(rows), every * residual.numpy()

        def of_group(index: int) -> np.ndarray:
            members, offsets, frequencies = self.groups[index]
            gradient = np.zeros_like(self.flat)
            own = starts[(first + index - rows.start) % every :: every].ravel()
            add_gradients(self.flat, own, offsets, frequencies, weights[members], gradient)
            return gradient

        total, *others = on_threads(of_group, range(len(self.groups)))
        for other in others:
            total += other
        return torch.from_numpy(total).view(self.shape)


class UnfoldedWindows:
    """The same for any device: the windows are copied out, a band of rows at a time, and summed as points."""

    def __init__(self, wrapped: Tensor, layout: Layout, frequencies: Tensor) -> None:
        self.wrapped, self.layout, self.frequencies = wrapped.detach(), layout, frequencies
        self.width = wrapped.shape[-1] - (layout.size - 1) * layout.strides[-1]

    def _bands(self, rows: range) -> list[range]:
        height = max(1, _ENTRIES_AT_ONCE // (self.width * self.frequencies.shape[1]))
        return [rows[first : first + height] for first in range(0, len(rows), height)]

    def _seen(self, rows: range, stride: int) -> tuple[slice, ...]:
        down, across = ((taps - 1) * stride for taps in self.layout.window)
        return np.s_[:, rows[0] : rows[-1] + down + 1, : self.width + across]

    def _points(self, rows: range) -> Tensor:
        """(P, d), the windows that start in those rows."""
        scales = [
            unfold(copy[self._seen(rows, stride)], self.layout.window, dilation=stride, stride=(rows.step, 1)).T
            for copy, stride in zip(self.wrapped, self.layout.strides, strict=True)
        ]
        return torch.cat(scales, dim=1)

    def sums(self, rows: range) -> Tensor:
        first, *others = (fourier_sum(self._points(band), self.frequencies) for band in self._bands(rows))
        return sum(others, first).to(self.wrapped.dtype.to_complex())

    def gradient(self, rows: range, residual: Tensor, every: int, first: int) -> Tensor:
        """From one row in `every`. The frequencies form that many groups, and each takes other rows."""
        gradient = torch.zeros_like(self.wrapped)
        for group in range(min(every, len(residual))):
            frequencies, weights = self.frequencies[group::every], every * residual[group::every]
            for band in self._bands(rows[(first + group - rows.start) % every :: every]):
                pulls = fourier_gradient(self._points(band), frequencies, weights).T.chunk(len(gradient))
                for copy, pull, stride in zip(gradient, pulls, self.layout.strides, strict=True):
                    seen = copy[self._seen(band, stride)]
                    seen += fold(pull, seen.shape[1:], self.layout.window, dilation=stride, stride=(band.step, 1))
        return gradient


class _PatchSums(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, wrapped: Tensor, layout: Layout, frequencies: Tensor, rows: range, every: int, first: int
    ) -> Tensor:
        width = wrapped.shape[-1] - (layout.size - 1) * layout.strides[-1]
        windows = Patches if is_fused(wrapped) and width % SIDE_STEP == 0 else UnfoldedWindows
        ctx.windows = windows(wrapped, layout, frequencies)
        ctx.rows, ctx.every, ctx.first = rows, every, first
        return ctx.windows.sums(rows)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, residual: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.windows.gradient(ctx.rows, residual.resolve_conj(), ctx.every, ctx.first), *[None] * 5


def patch_sums(
    image: Tensor,
    frequencies: Tensor,
    rows: range | None = None,
    every: int = 1,
    first: int = 0,
    layout: Layout | None = None,
    filters: Tensor | None = None,
) -> Tensor:
    """Σ_p exp(−j⟨ω_l, p⟩) over the windows of a periodic signal (…, H, W) that start in `rows`, differentiable in it.

    A trace is folded into rows. every: the gradient may be estimated from one row in so many, and `first` picks which.
    layout: None is grey pixels at one scale. filters: its `smoothing_filters`, if they are at hand.
    """
    refuse_gradient("frequencies", frequencies)
    layout = layout or Layout("pixels", math.isqrt(frequencies.shape[1]))
    scales = image.view(1, layout.channels, *image.shape[-2:])
    if len(layout.strides) > 1:
        planes = scales.flatten(2)[:, :, None] if layout.window[0] == 1 else scales
        filters = smoothing_filters(layout, *planes.shape[2:]).to(image.device) if filters is None else filters
        smoothed = torch.fft.irfft2(torch.fft.rfft2(planes) * filters, planes.shape[2:])
        scales = torch.cat([scales, smoothed.view(-1, *scales.shape[1:])])
    rows = range(image.shape[-2]) if rows is None else rows
    return _PatchSums.apply(_wrapped(scales, layout), layout, frequencies.to(image), rows, every, first)
