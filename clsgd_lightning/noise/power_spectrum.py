"""The noise power spectrum: the variance at each DCT frequency, at several scales."""

from dataclasses import dataclass

import numpy as np

BLOCK_SIDE = 8
_NEIGHBOURS = np.cos(np.pi * (np.arange(BLOCK_SIDE) + 0.5) / BLOCK_SIDE)  # their correlation, at each frequency


@dataclass(frozen=True, eq=False)
class NoisePowerSpectrum:
    """How the noise of a plane depends on frequency.

    Parameters
    ----------
    tables
        (scales, 8, 8), the variances of a block's DCT coefficients in the plane binned 0, 1, … times. Binning is taken
        to keep the variance of white noise, whose tables are therefore one constant.

    Examples
    --------
    >>> NoisePowerSpectrum.white(2.0).downsampled().sigma
    1.0
    """

    tables: np.ndarray

    def __post_init__(self) -> None:
        tables = np.asarray(self.tables, float)
        if (
            tables.shape[1:] != (BLOCK_SIDE, BLOCK_SIDE)
            or not tables.size
            or not (np.isfinite(tables) & (tables >= 0)).all()
        ):
            raise ValueError(f"a spectrum needs {BLOCK_SIDE}×{BLOCK_SIDE} tables of variances")
        object.__setattr__(self, "tables", tables)

    @classmethod
    def white(cls, sigma: float = 1.0) -> "NoisePowerSpectrum":
        return cls(np.full((1, BLOCK_SIDE, BLOCK_SIDE), sigma**2))

    @classmethod
    def smoothed(cls, sigma: float, correlation: float) -> "NoisePowerSpectrum":
        """White noise after the Gaussian filter that gives its neighbours that correlation."""
        powers = np.exp((np.pi * (np.arange(BLOCK_SIDE) + 0.5) / BLOCK_SIDE) ** 2 / (4 * np.log(correlation)))
        return cls(sigma**2 * np.outer(powers, powers)[None] / powers.mean() ** 2)

    @property
    def is_white(self) -> bool:
        return bool(np.ptp(self.tables) == 0)

    @property
    def sigma(self) -> float:
        """The deviation of one pixel."""
        return float(np.sqrt(self.tables[0].mean()))

    @property
    def peak(self) -> float:
        """The deviation at the strongest frequencies."""
        return float(np.sqrt(np.sort(self.tables[0], axis=None)[-BLOCK_SIDE:].mean()))

    @property
    def correlation(self) -> float:
        """The correlation of neighbouring pixels."""
        if self.is_white:
            return 0.0
        powers = self.tables[0].sum(axis=0) + self.tables[0].sum(axis=1)
        return max(0.0, float(powers @ _NEIGHBOURS / powers.sum()))

    def step_gains(self, lag: int) -> np.ndarray:
        """The deviation of a step along a row, along a column and along both, over that for white noise of this σ."""
        passed = 1 - np.cos(lag * np.arccos(_NEIGHBOURS))
        table = self.tables[0] / (self.tables[0].sum() or 1.0)
        return np.sqrt([table.sum(axis=0) @ passed, table.sum(axis=1) @ passed, passed @ table @ passed])

    def scaled(self, factor: float) -> "NoisePowerSpectrum":
        return NoisePowerSpectrum(self.tables * factor**2)

    def downsampled(self) -> "NoisePowerSpectrum":
        """Returns the spectrum of the means of 2×2 pixels. Beyond the last table, the noise is white."""
        rest = self.tables[1:] if len(self.tables) > 1 else np.full_like(self.tables, self.tables[0, :2, :2].mean())
        return NoisePowerSpectrum(rest / 4)

    def deviations(self, size: int) -> np.ndarray:
        """(size²,), of the DCT coefficients of a patch, the constant one first."""
        positions = np.arange(size) * BLOCK_SIDE / size
        weights = np.stack([np.interp(positions, np.arange(BLOCK_SIDE), row) for row in np.eye(BLOCK_SIDE)], axis=1)
        return (weights @ np.sqrt(self.tables[0]) @ weights.T).ravel()
