"""Restoring with a prior of one's own: its results are mixed with the packaged prior's, as validation says."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.priors.file import packaged_on
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.inverse.admm import mean_of_samples, restore_plane
from clsgd_lightning.restoration.inverse.evidence import busiest_crop
from clsgd_lightning.restoration.inverse.operators import CircularConvolution, Convolution, Masking, Operator
from clsgd_lightning.signals.dataset import seeded

Solver = Callable[[np.ndarray, Operator, Prior, np.ndarray, str, Progress | None], np.ndarray]

_SIDE = 128  # of the validation crop
_HIDDEN = 0.15  # of the known pixels, where most are lost already
_LEAST_SHARE = 0.1  # that is worth its time
# The lead in dB on the synthesised image, from which it begins to be believed, and at which it is in full.
# The network was trained on that image, so a small lead there need not be one on real images.
_BELIEVED = (0.5, 2.0)


class Problem(NamedTuple):
    """y = Ax + noise, in units of y's contrast. `sigmas` are infinite where y holds nothing."""

    y: np.ndarray
    operator: Operator
    sigmas: np.ndarray

    def solved(
        self,
        prior: Prior,
        quality: str,
        solver: Solver = restore_plane,
        contrast: float = 1.0,
        progress: Progress | None = None,
    ) -> np.ndarray:
        """`contrast` is that of x."""
        gain = np.float32(prior.estimator.contrast / contrast)
        return solver(self.y * gain, self.operator, prior, self.sigmas * gain, quality, progress) / gain


def _with_hidden_pixels(problem: Problem) -> tuple[Problem, np.ndarray, np.ndarray]:
    """A part of the image itself, with some more pixels lost. Also the truth, and where it is known."""
    crop = busiest_crop(problem.operator.first_guess(problem.y), _SIDE + 32)
    known = np.isfinite(problem.sigmas[crop])
    hidden = known & ~np.roll(known, (13, 17), (0, 1))  # shaped as the damage is
    if not 0.02 < hidden.sum() / max(1, known.sum()) < 2 * _HIDDEN:
        hidden = known & (seeded("hidden").random(known.shape) < _HIDDEN)
    sigmas = np.where(hidden, np.inf, problem.sigmas[crop])
    return Problem(problem.y[crop] * ~hidden, Masking(known & ~hidden), sigmas), problem.y[crop], hidden


def _simulated(problem: Problem, synthesised: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The same degradation of the brightness of the prior's synthesised image, and the truth."""
    operator = problem.operator
    assert isinstance(operator, Convolution | CircularConvolution)
    operator = operator if isinstance(operator, Convolution) else Convolution(operator.kernel)
    image = synthesised.reshape(-1, *synthesised.shape[-2:])[0]
    image = np.pad(image, [(0, _SIDE + size) for size in operator.kernel.shape], "wrap")
    sides = operator.first_guess(np.zeros((_SIDE // operator.stride,) * 2, np.float32)).shape
    x = image[: sides[0], : sides[1]] - image.mean()
    y = operator.forward(x)
    sigma = float(np.median(problem.sigmas[np.isfinite(problem.sigmas)]))
    unit = contrast_of(y, 0.0) or 1.0
    y = y / unit + sigma * seeded("simulated").standard_normal(y.shape)
    return Problem(y.astype(np.float32), operator, np.full(y.shape, sigma)), operator.visible(x) / unit


def _best_shares(errors: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Those that sum to 1 and leave the least error, and their lead in dB over the first alone."""
    matrix = np.stack([error.ravel() for error in errors], axis=1).astype(float)
    shares = nnls(
        np.vstack([matrix / (np.linalg.norm(matrix[:, 0]) or 1), np.ones(len(errors))]), [0] * len(matrix) + [1]
    )[0]
    shares /= shares.sum()
    return shares, 20 * np.log10((np.linalg.norm(matrix[:, 0]) + 1e-30) / (np.linalg.norm(matrix @ shares) + 1e-30))


def _validated(problem: Problem, prior: Prior, solvers: list[Solver], quality: str) -> tuple[np.ndarray, float]:
    """The shares of the packaged prior and of each solver, and x's contrast over that of the packaged result."""
    is_masked = isinstance(problem.operator, Masking)
    if is_masked:
        trial, truth, scored = _with_hidden_pixels(problem)
        if scored.sum() < 100 or not np.isfinite(trial.sigmas).any():
            return np.eye(len(solvers) + 1)[0], 1.0
    elif prior.synthesised is not None:
        trial, truth = _simulated(problem, prior.synthesised.cpu().numpy())
        scored = np.ones(truth.shape, bool)
    else:  # nothing to validate on. The mean of two estimates is seldom worse than either
        return np.array([0.5, 0.5, 0.0][: len(solvers) + 1]), 1.0
    usual = trial.solved(packaged_on(prior.device), quality)
    contrast = 1.0 if is_masked else contrast_of(truth, 0.0) or 1.0
    results = [usual, *(trial.solved(prior, quality, solver, contrast) for solver in solvers)]
    shares, lead = _best_shares([(result - truth)[scored] for result in results])
    if not is_masked:
        shares *= np.interp(lead, _BELIEVED, (0.25, 1))
    shares[shares < _LEAST_SHARE] = 0
    shares[0] = 1 - shares[1:].sum()
    return shares, 1.0 if is_masked else contrast / (contrast_of(usual, 0.0) or 1.0)


def with_own_prior(
    problem: Problem, usual: np.ndarray, prior: Prior, quality: str, progress: Progress | None = None
) -> tuple[np.ndarray, float]:
    """The result, and the share of it that is the prior's own. `usual` is the packaged prior's result."""
    solvers: list[Solver] = [restore_plane, mean_of_samples] if prior.is_convolutional else [restore_plane]
    shares, growth = _validated(problem, prior, solvers, quality)
    contrast = 1.0 if isinstance(problem.operator, Masking) else growth * contrast_of(usual, 0.0) or 1.0
    result = usual.copy()
    for solver, share in zip(solvers, shares[1:], strict=True):
        tick = part_of(progress, 1 / len(solvers))
        if share:
            result += np.float32(share) * (problem.solved(prior, quality, solver, contrast, tick) - usual)
        elif tick:
            tick(1)
    return result, 1 - shares[0]
