import pytest
import torch
from conftest import ROOT, import_deepinv, psnr

from clsgd_lightning import Regularizer, UserError, load_prior, restore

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


def test_only_an_explicit_prior_says_that_it_is_and_has_a_value(images):
    prior, noisy = SketchPrior(), images + 0.07 * torch.randn_like(images)
    assert prior.explicit_prior and torch.equal(prior(noisy, 0.07), Regularizer()(noisy, 0.07))
    step = noisy - 0.07**2 * prior.grad(noisy.clone(), 0.07).detach()
    torch.testing.assert_close(SketchDenoiser()(noisy, 0.07), step, atol=1e-4, rtol=0)
    stored = SketchPrior(load_prior(ROOT / "tests/fixtures/v5/pixels_prior.safetensors"))
    assert not stored.explicit_prior and stored.grad(noisy, 0.07).shape == noisy.shape
    with pytest.raises(UserError, match="free denoiser"):
        stored(noisy, 0.07)


def test_restore_takes_deepinvs_mri_and_tomography(camera):
    image = torch.tensor(camera[32:96, 32:96], dtype=torch.float32)[None, None]
    lines = (torch.rand(64) < 0.3) | ((torch.arange(64) - 32).abs() < 4)
    mri = deepinv.physics.MRI(
        lines.float().expand(1, 2, 64, 64).clone(), noise_model=deepinv.physics.GaussianNoise(0.01)
    )
    tomography = deepinv.physics.Tomography(16, 64, normalize=True, noise_model=deepinv.physics.GaussianNoise(0.01))
    for physics, clean in ((mri, torch.cat([0.8 * image, 0.6 * image], dim=1)), (tomography, image)):
        y = physics(clean)
        result = restore(y, sigma=0.01, operator=physics, start=torch.zeros_like(clean), quality="fast")
        assert psnr(clean, result) > max(24, psnr(clean, physics.A_dagger(y)) + 2)
