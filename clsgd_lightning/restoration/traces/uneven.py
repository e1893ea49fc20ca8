"""Samples at uneven times. A spline in time takes the smooth part, and the filters for even steps take the rest."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse import diags_array

from clsgd_lightning.noise.traces import noise_between

_CLEARER = 0.95  # the noise that the times leave, against that of even steps. Stamps that only jitter leave more
_STIFFNESSES = 10.0 ** np.arange(-3, 9)


def _banded(matrix: diags_array) -> np.ndarray:
    return np.stack([np.pad(matrix.diagonal(offset), (offset, 0)) for offset in (3, 2, 1, 0)])


def _spline(times: np.ndarray, values: np.ndarray, sigma: float) -> np.ndarray:
    """Returns the penalised spline of least estimated risk (Eilers and Marx, 1996, doi:10.1214/ss/1038425655)."""
    places = (times - times.min()) / np.ptp(times) * len(times)
    basis = BSpline.design_matrix(places, np.arange(-3.0, len(times) + 5), 3)
    count = basis.shape[1]
    differences = diags_array([1.0, -3.0, 3.0, -1.0], offsets=range(4), shape=(count - 3, count))
    fit, penalty = _banded(basis.T @ basis), _banded(differences.T @ differences)
    probe = np.random.default_rng(0).choice([-1.0, 1.0], len(times))  # which measures the degrees of freedom
    right = basis.T @ np.stack([values - values.mean(), probe], axis=1)
    risks = {}
    for stiffness in _STIFFNESSES:
        smooth, echo = (basis @ cho_solve_banded((cholesky_banded(fit + stiffness * penalty), False), right)).T
        risks[np.sum((values - values.mean() - smooth) ** 2) + 2 * sigma**2 * np.sum(probe * echo)] = smooth
    return values.mean() + risks[min(risks)]


def smooth_part(times: np.ndarray, trace: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Returns it, and σ. It is None if the times explain no more of the trace than even steps do."""
    known = known & np.isfinite(times)
    if known.sum() < 32 or not np.ptp(times[known]):
        return None
    sigma = noise_between(times[known], trace[known])
    if not 0 < sigma < _CLEARER * noise_between(np.arange(known.sum(), dtype=float), trace[known]):
        return None
    smooth = trace.copy()
    smooth[known] = _spline(times[known], trace[known], sigma)
    return smooth, sigma
