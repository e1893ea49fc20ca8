"""The paper's spiral: one turn, with a radius that grows from 0.3 to 1."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax
from torch import Tensor

from clsgd_lightning import schema
from clsgd_lightning.compute.spans import CHUNK
from clsgd_lightning.signals.dataset import Dataset, Example, Split, Survey, digest, seeded
from clsgd_lightning.signals.layout import Layout


def spiral(turn: np.ndarray) -> np.ndarray:
    """Fractions of the turn (n,) → points (n, 2)."""
    angle = 2 * np.pi * turn
    return (0.3 + 0.7 * turn)[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)


def bayes_estimate(noisy: np.ndarray, sigma: float) -> np.ndarray:
    """The posterior mean under the true spiral, which no denoiser beats on average."""
    curve = spiral((np.arange(2000) + 0.5) / 2000)
    closeness = (noisy @ curve.T - (curve**2).sum(axis=1) / 2) / sigma**2
    return softmax(closeness, axis=1) @ curve


class SpiralDataset(Dataset):
    """The paper's spiral.

    Parameters
    ----------
    points
        How many are sketched.
    test_points
        How many are validated on, and as many tested on.

    Examples
    --------
    >>> SpiralDataset(test_points=10).examples("test")[0].clean.shape
    (10, 2)
    """

    layout = Layout("points", 2)

    def __init__(self, points: int = schema.Spiral.points, test_points: int = schema.Spiral.test_points) -> None:
        settings = schema.Spiral(points, test_points)
        self.points, self.test_points = settings.points, settings.test_points

    def describe(self) -> str:
        return "the spiral"

    def _size(self, part: int) -> int:
        return min(CHUNK, self.points - part * CHUNK)

    def survey(self) -> Survey:
        parts = [digest("spiral", part, self._size(part)) for part in range(-(-self.points // CHUNK))]
        return Survey(self.layout, parts, self.points)

    def read(self, part: int, survey: Survey, seed: int) -> Iterator[Tensor]:
        yield survey.layout.to_vectors(spiral(seeded(survey.parts[part], seed).random(self._size(part))))

    def noise_level(self, survey: Survey) -> float:
        return 0.0

    def examples(self, split: Split) -> list[Example]:
        return [Example("spiral", spiral(seeded("spiral", split).random(self.test_points)))]
