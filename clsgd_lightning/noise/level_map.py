"""The noise's level over position, as a factor on the rest of the model."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn.functional import interpolate


@dataclass(frozen=True, eq=False)
class NoiseLevelMap:
    """A factor on the noise's deviation, at evenly spaced places that cover the image.

    Parameters
    ----------
    factors
        (channels, slices, rows, columns). One channel or one slice stands for all.
    size
        (H, W) of the images that it belongs to.

    Examples
    --------
    >>> NoiseLevelMap(np.array([[[[1.0, 3.0]]]]), size=(1, 4)).at_pixels(channel=0)
    array([[[1. , 1.5, 2.5, 3. ]]], dtype=float32)
    """

    factors: np.ndarray
    size: tuple[int, int]

    def __post_init__(self) -> None:
        factors = np.asarray(self.factors, np.float32)
        if factors.ndim != 4 or not factors.size or not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError("a map of the noise needs factors of zero or more, in four axes")
        height, width = map(int, self.size)
        object.__setattr__(self, "factors", factors)
        object.__setattr__(self, "size", (height, width))

    def at_pixels(self, channel: int) -> np.ndarray:
        """(slices, H, W)."""
        factors = torch.from_numpy(self.factors[channel if len(self.factors) > 1 else 0])
        return interpolate(factors[None], self.size, mode="bilinear")[0].numpy()

    def at(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """(n, channels): the nearest factors to places in [0, 1), where the slices lie one below the other."""
        tall = self.factors.reshape(len(self.factors), -1, self.factors.shape[-1])
        return tall[:, (down * tall.shape[1]).astype(int), (across * tall.shape[2]).astype(int)].T

    @property
    def span(self) -> tuple[float, float]:
        low, high = np.quantile(self.factors, [0.02, 0.98])
        return float(low), float(high)
