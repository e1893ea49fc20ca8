import numpy as np
import torch

from clsgd_lightning.priors.em import fitted_whitened


def test_whitened_em_finds_detail_in_a_thin_direction(rng):
    """Two columns that almost agree, and differ by one of two small amounts."""
    along, across = rng.standard_normal(4000), rng.normal(rng.choice([-0.05, 0.05], 4000), 0.012)
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    weights, means, covariances = fitted_whitened(torch.from_numpy(np.stack([along, across], 1) @ turn), 2, 0.01, 0)
    np.testing.assert_allclose(weights, 0.5, atol=0.03)
    np.testing.assert_allclose(np.sort(means.numpy() @ turn[1]), [-0.05, 0.05], atol=0.002)
    deviations = np.sqrt(np.diagonal(turn @ covariances.numpy() @ turn.T, axis1=1, axis2=2))
    np.testing.assert_allclose(deviations, [[1, 0.012]] * 2, rtol=0.1)
