"""The sketch of all overlapping patches of a periodic image, and its gradient in the pixels."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.sketching.kernel import fourier_gradient, fourier_sum, is_fused
from clsgd_lightning.sketching.supports import Support, supports_of

SIDE_STEP = 32  # the kernel takes a row of patches in runs, whose length divides this on any processor
_FREQUENCIES_AT_ONCE = 64  # for each thread; fewer divide the work more evenly, and gather the patches more often


class Patches:
    """The `size` × `size` patches of a periodic image, from a copy that is `wrapped` round by size − 1 pixels."""

    def __init__(self, wrapped: Tensor, size: int, frequencies: Tensor) -> None:
        self.flat = wrapped.detach().contiguous().view(-1)
        self.pitch = wrapped.shape[1]
        self.width = self.pitch - size + 1
        self.size, self.frequencies = size, frequencies
        self.fused = is_fused(wrapped) and self.width % SIDE_STEP == 0
        self.groups = [
            Support(members, support.coordinates)
            for support in sorted(supports_of(frequencies), key=lambda support: -len(support.coordinates))
            for members in support.members.tensor_split(math.ceil(len(support.members) / _FREQUENCIES_AT_ONCE))
        ]

    def _offsets(self, group: Support) -> Tensor:
        return group.coordinates // self.size * self.pitch + group.coordinates % self.size

    def _corners(self, rows: range, step: int) -> Tensor:
        return (torch.tensor(rows, dtype=torch.long)[:, None] * self.pitch + torch.arange(0, self.width, step)).view(-1)

    def _own_frequencies(self, group: Support) -> Tensor:
        return self.frequencies[group.members][:, group.coordinates]

    def _pixels(self, group: Support, rows: range) -> Tensor:
        return (self._corners(rows, 1)[:, None] + self._offsets(group)).to(self.flat.device)

    def _for_kernel(self, group: Support, rows: range) -> tuple[np.ndarray, ...]:
        from clsgd_lightning.sketching.fused import WIDTH

        tensors = (self.flat, self._corners(rows, WIDTH), self._offsets(group), self._own_frequencies(group))
        return tuple(tensor.numpy() for tensor in tensors)

    def _each_group(self, work: Any) -> list[Tensor]:
        return list((on_threads if self.fused else map)(work, range(len(self.groups))))

    def sums(self, rows: range) -> Tensor:
        def of_group(index: int) -> Tensor:
            group = self.groups[index]
            if not self.fused:
                return fourier_sum(self.flat[self._pixels(group, rows)], self._own_frequencies(group))
            from clsgd_lightning.sketching.fused_points import sums_over

            return torch.from_numpy(sums_over(*self._for_kernel(group, rows)))

        order = torch.cat([group.members for group in self.groups]).argsort()
        return torch.cat(self._each_group(of_group))[order].to(torch.promote_types(self.flat.dtype, torch.complex64))

    def gradient(self, rows: range, residual: Tensor, every: int, first: int) -> Tensor:
        """From one row in `every`. Each group of frequencies takes other rows, starting at `first`."""

        def of_group(index: int) -> Tensor:
            group = self.groups[index]
            own_rows = rows[(first + index - rows.start) % every :: every]
            own_residual = every * residual[group.members]
            gradient = torch.zeros_like(self.flat)
            if not self.fused:
                pixels = self._pixels(group, own_rows)
                pulls = fourier_gradient(self.flat[pixels], self._own_frequencies(group), own_residual)
                return gradient.index_add_(0, pixels.view(-1), pulls.reshape(-1))
            from clsgd_lightning.sketching.fused_points import add_gradients

            flat, starts, offsets, frequencies = self._for_kernel(group, own_rows)
            add_gradients(flat, starts, offsets, frequencies, own_residual.numpy(), gradient.numpy())
            return gradient

        return torch.stack(self._each_group(of_group)).sum(dim=0).view(-1, self.pitch)


class _PatchSums(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, wrapped: Tensor, size: int, frequencies: Tensor, rows: range, every: int, first: int
    ) -> Tensor:
        ctx.patches = Patches(wrapped, size, frequencies)
        ctx.rows, ctx.every, ctx.first = rows, every, first
        return ctx.patches.sums(rows)

    @staticmethod
    def backward(ctx: Any, residual: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.patches.gradient(ctx.rows, residual.resolve_conj(), ctx.every, ctx.first), *[None] * 5


def patch_sums(image: Tensor, frequencies: Tensor, rows: range | None = None, every: int = 1, first: int = 0) -> Tensor:
    """Σ_p exp(−j⟨ω_l, p⟩) over the patches of a periodic image (H, W) that start in `rows`, differentiable in it.

    frequencies: (m, size²). every: the gradient is estimated from one row in so many, and `first` picks which.
    """
    size = math.isqrt(frequencies.shape[1])
    wrapped = pad(image[None], (0, size - 1, 0, size - 1), "circular")[0]
    return _PatchSums.apply(
        wrapped, size, frequencies.to(image), range(len(image)) if rows is None else rows, every, first
    )
