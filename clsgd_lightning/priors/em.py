"""Gaussian mixtures of points in memory, by scikit-learn's EM."""

import warnings

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.prior import SigmaRange
from clsgd_lightning.signals.layout import Layout

Parameters = tuple[Tensor, Tensor, Tensor]  # weights (K,), means (K, d), covariances (K, d, d)
_THINNEST = 1e-3  # direction that is whitened, as a share of the mean variance; thinner ones may be rounding


def fitted(points: Tensor, size: int, floor: float, seed: int, iterations: int = 15) -> Parameters:
    """`floor` is added to every variance while it is fitted, and not in the result."""
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and only tables need it
    from sklearn.mixture import GaussianMixture

    model = GaussianMixture(size, reg_covar=floor, max_iter=iterations, tol=0.01, random_state=seed % 2**32)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(points.double().numpy())
    covariances = model.covariances_ - floor * np.eye(points.shape[1])
    return torch.from_numpy(model.weights_), torch.from_numpy(model.means_), torch.from_numpy(covariances)


def fitted_whitened(points: Tensor, size: int, floor: float, seed: int) -> Parameters:
    """With a floor that is a share of the points' variance in each direction, so that thin ones keep their detail."""
    variances, axes = torch.linalg.eigh(torch.atleast_2d(points.double().T.cov()))
    deviations = variances.clamp_min(_THINNEST * variances.mean()).sqrt()
    weights, means, covariances = fitted(points.double() @ axes / deviations, size, floor, seed)
    back = (axes * deviations).T
    return weights, means @ back, back.T @ covariances @ back


def averaged(fits: list[Parameters], floor: float, layout: Layout, sigma_range: SigmaRange) -> MixturePrior:
    weights, means, covariances = (torch.cat(parts) for parts in zip(*fits, strict=True))
    variances, axes = torch.linalg.eigh(covariances)
    weights = (weights / len(fits)).clamp_min(1e-12).float()[:, None]
    variances = (variances.clamp_min(0) + floor).float()
    return MixturePrior(layout, sigma_range, weights, torch.ones_like(weights), means.float(), axes.float(), variances)
