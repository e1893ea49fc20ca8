"""Frequencies that are zero on most coordinates, in groups that share the others. A group costs only its own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_MOST_GROUPS = 32  # more would each be too small to fill the kernel


class Support(NamedTuple):
    """The `members` among the frequencies are zero outside these `coordinates`."""

    members: Tensor
    coordinates: Tensor


def whole_support(frequencies: Tensor) -> Support:
    return Support(*map(torch.arange, frequencies.shape))


def supports_of(frequencies: Tensor) -> list[Support]:
    """Returns the supports of frequencies (m, d). The indices are on the CPU."""
    used = (frequencies.cpu() != 0).numpy()
    if used.all() or not used.any(axis=1).all():
        return [whole_support(frequencies)]
    patterns = np.ascontiguousarray(np.packbits(used, axis=1))
    _, firsts, labels = np.unique(patterns.view(f"V{patterns.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    if len(firsts) > _MOST_GROUPS:
        return [whole_support(frequencies)]
    return [
        Support(torch.from_numpy(np.flatnonzero(labels == label)), torch.from_numpy(np.flatnonzero(used[first])))
        for label, first in enumerate(firsts)
    ]
