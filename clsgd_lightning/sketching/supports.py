"""Frequencies that are zero on most coordinates, in groups that share the others. A group costs only its own."""

from typing import NamedTuple

import torch
from torch import Tensor

_MOST_GROUPS = 32  # more would each be too small to fill the kernel


class Support(NamedTuple):
    """The `members` among the frequencies are zero outside these `coordinates`."""

    members: Tensor
    coordinates: Tensor


def supports_of(frequencies: Tensor) -> list[Support]:
    """Of frequencies (m, d). The indices are on the CPU."""
    used = frequencies.cpu() != 0
    everything = [Support(torch.arange(len(used)), torch.arange(used.shape[1]))]
    if used.all() or not used.any(dim=1).all():
        return everything
    codes = used.double() @ torch.rand(used.shape[1], dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    kinds, labels = codes.round(decimals=9).unique(return_inverse=True)
    if len(kinds) > _MOST_GROUPS:
        return everything
    groups = [(labels == kind).nonzero()[:, 0] for kind in range(len(kinds))]
    return [Support(members, used[members].any(dim=0).nonzero()[:, 0]) for members in groups]
