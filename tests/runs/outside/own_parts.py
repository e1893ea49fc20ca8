"""A model and a feature map from outside the package. docs/extending.md shows both."""

import torch
import zuko

from clsgd_lightning import Prior
from clsgd_lightning.sketching import FeatureMap


class Flow(Prior):
    draws_own_grid = True

    def __init__(self, layout, transforms):
        super().__init__(layout, None)
        self.flow = zuko.flows.NICE(layout.dimension, transforms=transforms, activation=torch.nn.ELU)

    def forward(self, x, sigma=0.0):
        return -self.flow().log_prob(x)

    def draw(self, count, generator):
        return self.flow().rsample((count,))


class OneBit(FeatureMap):
    def __call__(self, points, frequencies):
        phases = points @ frequencies.T
        return torch.complex(phases.cos().sign(), -phases.sin().sign())
