"""Orthonormal DCT bases. White noise stays white in them."""

import math

import torch
from torch import Tensor


def frame_basis(size: int) -> Tensor:
    """(size, size), one DCT-II atom a row."""
    index = torch.arange(size, dtype=torch.float64)
    atoms = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
    return (atoms / atoms.norm(dim=1, keepdim=True)).float()


def patch_basis(size: int) -> Tensor:
    """(size² − 1, size²): every 2-D atom but the constant one."""
    return torch.kron(frame_basis(size), frame_basis(size))[1:]


def patch_symmetries(size: int) -> Tensor:
    """(8, d, d): the flips and quarter turns of a patch, as signed permutations of its coefficients."""
    basis = patch_basis(size)
    atoms = basis.view(-1, size, size)
    moved = [view.rot90(turns, (1, 2)) for view in (atoms, atoms.mT) for turns in range(4)]
    return (torch.stack(moved).flatten(2) @ basis.T).round()
