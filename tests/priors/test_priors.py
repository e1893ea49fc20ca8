import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal

from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.networks import ConditionalNetwork
from clsgd_lightning.priors.prior import Estimator, Prior
from clsgd_lightning.restoration.vectors import variational, vector_denoiser
from clsgd_lightning.signals.bands import band_noise_covariance, split_bands
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.fourier.kernel import fourier_sum
from clsgd_lightning.training.muon import orthogonalise

SPACE = Layout("points", 3)


@pytest.fixture
def mixture():
    weights, axes = torch.rand(4, 2) + 0.1, torch.linalg.qr(torch.randn(4, 3, 3)).Q
    return MixturePrior(
        SPACE, (0.1, 1), weights / weights.sum(), torch.rand(4, 2) + 0.5, torch.randn(4, 3), axes, torch.rand(4, 3)
    )


def test_mixture_density_and_gradient_match_torch_distributions(mixture):
    x = torch.randn(50, 3, requires_grad=True)
    shapes = mixture.axes @ torch.diag_embed(mixture.variances) @ mixture.axes.mT
    gaussians = MultivariateNormal(
        mixture.means[:, None], mixture.scales[..., None, None] * shapes[:, None] + 0.09 * torch.eye(3)
    )
    energy = -(gaussians.log_prob(x[:, None, None]) + mixture.weights.log()).logsumexp((1, 2))
    torch.testing.assert_close(mixture(x, 0.3), energy, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(mixture.gradient(x, 0.3), torch.autograd.grad(energy.sum(), x)[0], atol=1e-4, rtol=1e-4)


def test_mixture_samples_have_its_sketch_and_its_score(mixture):
    points, gradients = mixture.sample_groups(torch.full((20_000, 10, 1), 0.3), torch.Generator().manual_seed(0))
    frequencies = torch.randn(40, 3)
    assert (fourier_sum(points, frequencies) / len(points) - mixture.sketch(frequencies, 0.3)).abs().max() < 0.008
    # The warm start's target is the mixture's score plus an error that no function of the point predicts.
    error = gradients - mixture.gradient(points, 0.3)
    assert (error.T @ points.tanh() / len(points)).abs().max() < 0.015


@pytest.mark.parametrize("relative", [True, False])
def test_hand_derived_gradient_matches_autograd(relative):
    prior = NetworkPrior(ConditionalNetwork(3, [20, 12, 9], relative=relative), SPACE, (0.1, 1)).double()
    prior.mean += 0.3
    prior.deviation *= 1.7
    x = torch.randn(30, 3, dtype=torch.float64)
    torch.testing.assert_close(prior.gradient(x, 0.4), Prior.gradient(prior, x, 0.4))


@pytest.fixture
def gaussian():
    """R = ‖2x‖², the density N(0, 1/8)."""
    network = torch.nn.Linear(2, 2, bias=False)
    network.weight.data = 2 * torch.eye(2)
    prior = NetworkPrior(network, Layout("points", 2))
    prior.low, prior.high = 2 * prior.low, 2 * prior.high
    return prior


def test_variational_solution_of_a_quadratic(gaussian):
    noisy = 0.4 * torch.randn(200, 2)
    torch.testing.assert_close(variational(gaussian, noisy, 0.1, 0.3), noisy / 1.4, atol=2e-3, rtol=0)


@pytest.mark.parametrize("method", ["posterior", "variational"])
def test_both_estimators_are_the_wiener_filter_for_a_gaussian(gaussian, method):
    gaussian.estimator, noisy = Estimator(method), 0.4 * torch.randn(200, 2)
    torch.testing.assert_close(vector_denoiser(gaussian, 0.25)(noisy), noisy * 2 / 3, atol=3e-3, rtol=0)


def test_orthogonalise_keeps_directions_and_evens_out_singular_values():
    matrix = torch.randn(60, 12) * torch.logspace(0, -1, 12)
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    core = left.T @ orthogonalise(matrix) @ right.T
    assert core.diag().min() > 0.6 and core.diag().max() < 1.3
    assert (core - core.diag().diag()).abs().max() < 0.08


def test_band_noise_covariance_matches_filtered_noise(rng):
    bands = split_bands(rng.standard_normal(400_000), 16_000)
    np.testing.assert_allclose(band_noise_covariance(16_000), np.cov(bands.T), atol=0.01)
