"""Orthonormal DCT bases. White noise stays white in them."""

from functools import cache

import numpy as np
import scipy
import torch
from torch import Tensor


def frame_basis(size: int) -> Tensor:
    """Returns the matrix (size, size) with one DCT-II atom in each row."""
    return torch.from_numpy(scipy.fft.dct(np.eye(size), axis=0, norm="ortho")).float()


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
