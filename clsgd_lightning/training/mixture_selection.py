"""A Gaussian mixture of some points, with the size and the floor that denoise held-back points best."""

import math

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.priors.em import Parameters, averaged, fitted, fitted_whitened
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.prior import SigmaRange
from clsgd_lightning.signals.layout import Layout

_SIZES = (1, 2, 3, 5, 8, 16, 32, 64, 128, 256)
_FLOORS = (1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)  # added to every variance, as shares of the points' own
_FLOOR_WHILE_FITTING = 1e-2  # without it EM spends components on a few points
_POINTS_PER_COMPONENT = 5
_MOST_ENTRIES = 250_000  # of all covariances; later stages pay for each at every step
_FOLDS = 5
_ENOUGH_HELD_BACK = 1000  # points, after which no more folds are tried
_NEGLIGIBLE_DB = 0.02
_CLEARLY_WORSE_DB = 0.25  # than a smaller mixture, which ends the search
_MOST_AVERAGED = 8  # EM ends in a local optimum, and the mean of several is better than any
# Cross-validation judges one fit. The mean of several, of at least this many points, is better at twice its size.
_MANY_POINTS = 5000

_Choice = tuple[int, bool, float]  # the size, whether EM is whitened, and the floor


def _scores(prior: MixturePrior, clean: Tensor, sigma: float) -> tuple[float, float]:
    """The squared error of the posterior mean, and the log-likelihood."""
    repeated = clean.repeat(math.ceil(_ENOUGH_HELD_BACK / len(clean)), 1)
    noise = sigma * torch.randn(repeated.shape, generator=torch.Generator().manual_seed(0))
    errors = noise - sigma**2 * prior.gradient(repeated + noise, sigma)
    return float(errors.square().mean()), float(prior.log_density(clean).mean())


def cross_validated_mixture(points: Tensor, layout: Layout, sigma_range: SigmaRange, seed: int) -> MixturePrior:
    """Returns the smoothed mixture of points (P, d) that denoises best. Among equals, the likeliest wins."""
    count, dimension = points.shape
    variance = float(points.var(dim=0).mean())
    sigma = 0.25 * sigma_range[0] + 0.75 * math.sqrt(math.prod(sigma_range))
    folds = torch.arange(count) % _FOLDS
    held_back = [folds == fold for fold in range(min(_FOLDS, math.ceil(_ENOUGH_HELD_BACK * _FOLDS / count)))]
    largest = max(1, min(count // _POINTS_PER_COMPONENT, _MOST_ENTRIES // dimension**2))

    gains: dict[_Choice, float] = {}
    likelihoods = {}

    def fit(some: Tensor, size: int, is_whitened: bool, seed: int) -> Parameters:
        if is_whitened:
            return fitted_whitened(some, size, _FLOOR_WHILE_FITTING, seed)
        return fitted(some, size, _FLOOR_WHILE_FITTING * variance, seed)

    def best_gain_of(size: int, is_whitened: bool) -> float:
        fits = [fit(points[~held], size, is_whitened, seed) for held in held_back]
        for floor in _FLOORS:
            priors = (averaged([one], floor * variance, layout, sigma_range) for one in fits)
            scores = [_scores(prior, points[held], sigma) for prior, held in zip(priors, held_back, strict=True)]
            error, likelihoods[size, is_whitened, floor] = np.mean(scores, axis=0)
            gains[size, is_whitened, floor] = -10 * math.log10(error)
        return max(gains[size, is_whitened, floor] for floor in _FLOORS)

    def best() -> _Choice:
        good = [choice for choice, gain in gains.items() if gain >= max(gains.values()) - _NEGLIGIBLE_DB]
        return max(good, key=likelihoods.__getitem__)

    for size in (size for size in _SIZES if size <= largest):
        if best_gain_of(size, False) < max(gains.values()) - _CLEARLY_WORSE_DB:
            break
    best_gain_of(best()[0], True)

    size, is_whitened, floor = best()
    most_components = min(_SIZES[-1], _MOST_ENTRIES // dimension**2)
    if count >= _MANY_POINTS and 1 < size <= most_components // 4:
        size *= 2
    repeats = max(1, min(_MOST_AVERAGED, most_components // size)) if size > 1 else 1
    fits = [fit(points, size, is_whitened, seed + index) for index in range(repeats)]
    return averaged(fits, floor * variance, layout, sigma_range)
