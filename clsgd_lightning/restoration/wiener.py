"""A Wiener filter on wide windows, guided by an estimate. It sees further than a patch, for little work."""

import torch
from torch import Tensor

from clsgd_lightning.dct import frame_basis
from clsgd_lightning.restoration.patches import Canvas, patch_tiles, window

SIZE = 16
_CAUTION = 0.8  # below 1, since a guide is smoother than the truth


@torch.no_grad()
def wiener_pass(noisy: Tensor, guide: Tensor, sigma: float, stride: int) -> Tensor:
    """Shrinks each DCT coefficient of `noisy` (H, W) by g² / (g² + σ²), with g the guide's."""
    basis, taper = frame_basis(SIZE).to(noisy), window(SIZE, 0.3).to(noisy)
    canvas, noisy, guide = Canvas(noisy), noisy.flatten(), guide.flatten()

    def transformed(windows: Tensor, matrix: Tensor) -> Tensor:
        """Along both axes, which leaves them swapped."""
        return ((windows.view(-1, SIZE) @ matrix).view(-1, SIZE, SIZE).mT.reshape(-1, SIZE) @ matrix).view(-1, SIZE**2)

    for pixels, _ in patch_tiles(canvas.plane, SIZE, stride, 0, 512):
        removed = transformed(guide[pixels], basis.T).square_().div_(_CAUTION * sigma**2).add_(1).reciprocal_()
        removed[:, 0] = 0
        changes = transformed(transformed(noisy[pixels], basis.T).mul_(removed), basis).neg_()
        canvas.add(pixels, changes, taper / (1 - removed).square_().sum(dim=1, keepdim=True))
    return canvas.finish()
