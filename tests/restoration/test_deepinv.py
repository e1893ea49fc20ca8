import pytest
import torch
from conftest import import_deepinv, psnr

deepinv = import_deepinv()

from clsgd_lightning.restoration.deepinv import SketchDenoiser, SketchPrior  # noqa: E402


@pytest.fixture
def images(camera):
    return torch.from_numpy(camera).float().view(2, 1, 64, 128)


def test_denoiser_takes_a_sigma_for_each_image(images):
    sigma = torch.tensor([0.03, 0.15])
    noisy = images.expand(2, 3, -1, -1) + sigma.view(2, 1, 1, 1) * torch.randn(2, 3, 64, 128)
    for clean, before, after in zip(images, noisy, SketchDenoiser()(noisy, sigma), strict=True):
        assert psnr(clean, after) > psnr(clean, before) + 5


def test_prior_gradient_points_away_from_the_clean_image(images):
    noisy, prior = images + 0.07 * torch.randn_like(images), SketchPrior()
    assert (prior(images, 0.07) < prior(noisy, 0.07)).all()
    assert psnr(images, noisy - 0.07**2 * prior.grad(noisy.clone(), 0.07).detach()) > psnr(images, noisy) + 4


@pytest.mark.parametrize("kind", ["denoiser", "prior"])
def test_inside_deepinvs_half_quadratic_splitting(images, kind):
    kernel = torch.ones(1, 1, 5, 5) / 25
    physics = deepinv.physics.BlurFFT(images.shape[1:], kernel, noise_model=deepinv.physics.GaussianNoise(0.01))
    observed = physics(images)
    prior = deepinv.optim.PnP(SketchDenoiser()) if kind == "denoiser" else SketchPrior()
    settings = {"stepsize": 20.0, "g_param": 0.04, "lambda": 0.04**2 / 20}
    solver = deepinv.optim.optim_builder(
        "HQS", prior=prior, data_fidelity=deepinv.optim.L2(), params_algo=settings, max_iter=8
    )
    assert psnr(images, solver(observed, physics).detach()) > psnr(images, observed) + 3
