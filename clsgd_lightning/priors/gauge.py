"""A small network that measures the noise in one kind of image.

A statistic of flat blocks takes print's edges for noise. This one has seen those edges under known noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d

from clsgd_lightning.compute.dct import patch_basis

_USUAL_SIGMA = 0.07
_WIDTH = 32


class Traits(NamedTuple):
    """What a network is told of the noise beside σ: the correlation of neighbours, and whether JPEG has shaped it."""

    correlation: float = 0.0
    jpeg: float = 0.0


class Gauge(nn.Module):
    """Crops (B, C, H, W) → the logarithm of σ (B, C), and the traits (B, 2). Each place votes, with its confidence."""

    filters: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.register_buffer("filters", patch_basis(4).view(-1, 1, 4, 4).clone(), persistent=False)
        self.layers = nn.Sequential(
            nn.Conv2d(15 * channels, _WIDTH, 1),
            nn.SiLU(),
            nn.Conv2d(_WIDTH, _WIDTH, 3, stride=2, padding=1),
            nn.SiLU(),
        )
        self.confidence = nn.Conv2d(_WIDTH, 1, 1)
        self.head = nn.Sequential(nn.Linear(2 * _WIDTH, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, channels + 2))

    def forward(self, noisy: Tensor) -> tuple[Tensor, Tensor]:
        bands = conv2d(noisy.flatten(0, 1)[:, None] / _USUAL_SIGMA, self.filters)
        energies = avg_pool2d(bands.square(), 2, ceil_mode=True).add(1e-4).log() / 4
        features = self.layers(energies.view(len(noisy), -1, *energies.shape[2:]))
        weights = self.confidence(features).flatten(2).softmax(dim=2)
        features = features.flatten(2)
        readings = self.head(torch.cat([(weights * features).sum(dim=2), features.mean(dim=2)], dim=1))
        return readings[:, :-2] + torch.tensor(_USUAL_SIGMA).log(), readings[:, -2:]
