"""Orthonormal DCT bases. White noise stays white in them."""

import math
from functools import cache

import torch
from torch import Tensor


def frame_basis(size: int) -> Tensor:
    """(size, size), one DCT-II atom a row."""
    index = torch.arange(size, dtype=torch.float64)
    atoms = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
    return (atoms / atoms.norm(dim=1, keepdim=True)).float()


@cache
def patch_basis(size: int, depth: int = 1) -> Tensor:
    """(n − 1, n) for n = depth · size² pixels: every atom but the constant one. It is shared, so leave it as it is."""
    return torch.kron(frame_basis(depth), torch.kron(frame_basis(size), frame_basis(size)))[1:]


def patch_symmetries(size: int, depth: int = 1) -> Tensor:
    """(8, d, d): a patch's flips and quarter turns within its planes, as signed permutations of its coefficients."""
    basis = patch_basis(size, depth)
    atoms = basis.view(-1, depth, size, size)
    moved = [view.rot90(turns, (2, 3)) for view in (atoms, atoms.mT) for turns in range(4)]
    return (torch.stack(moved).flatten(2) @ basis.T).round()
