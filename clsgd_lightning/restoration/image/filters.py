"""Separable filters, in a kernel or two tensor operations an axis, however long they are.

With an operation for each tap, threads would spend their time handing each other the GIL.
"""

from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

_FEWEST_FOR_KERNEL = 100_000  # values
_NARROWEST_FOR_KERNEL = 32


class Filter(NamedTuple):
    """With n phases, output n·i + p is Σ_k phases[p][k] · input[first[p] + step·i + k]. `border` is as in `np.pad`."""

    phases: tuple[tuple[float, ...], ...]
    first: tuple[int, ...]
    border: Literal["symmetric", "edge", "constant"]
    step: int = 1


@lru_cache(64)
def _table(kernel: Filter, length: int, outputs: int) -> tuple[Tensor, Tensor]:
    """For each output, the inputs that it sums and their weights."""
    taps = np.array(kernel.phases)
    index, phase = np.divmod(np.arange(outputs), len(kernel.phases))
    places = (np.take(kernel.first, phase) + kernel.step * index)[:, None] + np.arange(taps.shape[1])
    margin = taps.shape[1] + kernel.step
    sources, present = (np.pad(x, margin, kernel.border)[places + margin] for x in (np.arange(length), np.ones(length)))
    return torch.from_numpy(sources), torch.from_numpy(taps[phase] * present).float()


def _suits_kernel(planes: Tensor, outputs: int) -> bool:
    """Whether they are planes, and not traces, and large enough to pay for loading it."""
    if not planes.is_cpu or planes.dtype != torch.float32 or planes.requires_grad or planes.ndim < 2:
        return False
    return planes.numel() >= _FEWEST_FOR_KERNEL and min(outputs, *planes.shape[-2:]) >= _NARROWEST_FOR_KERNEL


def filtered(planes: Tensor, kernels: dict[int, Filter], lengths: dict[int, int] | None = None) -> Tensor:
    """Applies a filter along each of some axes, in their order. An axis keeps its length unless given another."""
    for axis, kernel in kernels.items():  # every step takes the same name, which frees the copy before it
        length = planes.shape[axis]
        sources, weights = _table(kernel, length, (lengths or {}).get(axis, length))
        if _suits_kernel(planes, len(sources)):
            from clsgd_lightning.restoration.image.filters_kernel import filtered_along  # Numba is slow to import

            table = sources.numpy(), weights.numpy()
            planes = torch.from_numpy(filtered_along(planes.contiguous().numpy(), axis % planes.ndim, *table))
            continue
        planes = planes.movedim(axis, 0)
        others = planes.shape[1:]
        planes = planes.reshape(length, -1).contiguous()
        planes = embedding_bag(sources.to(planes.device), planes, mode="sum", per_sample_weights=weights.to(planes))
        planes = planes.view(-1, *others).movedim(0, axis)
    return planes.contiguous()
