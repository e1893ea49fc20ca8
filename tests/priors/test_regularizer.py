import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import ROOT, psnr

from clsgd_lightning import Regularizer, Sketch, UserError, denoise, load_prior, save_prior
from clsgd_lightning.priors import ConvolutionalNetwork, ConvolutionalPrior, CorrectedPrior
from clsgd_lightning.priors.convolutional import STARTS
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.training import MixtureFit


def prior_named(name):
    if name in ("mixture", "corrected"):
        sketch = Sketch.of(0.1 * torch.randn(500, 8), torch.randn(50, 8), Layout("patches", 3))
        mixture = MixtureFit(sketch, components=2).to_prior((0.01, 0.3))
        return mixture if name == "mixture" else CorrectedPrior(mixture)
    return {"none": None, "grey": load_prior(STARTS[1]), "colour": load_prior(STARTS[3]), "patches": load_prior()}[name]


@pytest.mark.parametrize("name", ["none", "grey", "colour", "patches", "mixture"])
@pytest.mark.parametrize(("channels", "dtype"), [(1, torch.float64), (3, torch.float64), (2, torch.complex128)])
def test_the_gradient_is_that_of_finite_differences(name, channels, dtype):
    regularizer, sigma = Regularizer(prior_named(name)), torch.tensor([0.05, 0.4])
    u, step = torch.rand(2, 2, channels, 11, 14, dtype=dtype)
    value = regularizer(u.requires_grad_(), sigma)
    assert value.shape == (2,) and value.dtype == torch.float64
    slope = (torch.autograd.grad(value.sum(), u)[0].conj() * step).real.sum(dim=(1, 2, 3))
    difference = (regularizer(u + 1e-6 * step, sigma) - regularizer(u - 1e-6 * step, sigma)) / 2e-6
    torch.testing.assert_close(slope, difference, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("name", ["none", "colour", "patches"])
@pytest.mark.parametrize("channels", [1, 3])
def test_one_gradient_step_denoises(name, channels, camera):
    clean = torch.tensor(camera, dtype=torch.float32).expand(1, channels, -1, -1)
    noisy = (clean + 0.1 * torch.randn_like(clean)).requires_grad_()
    Regularizer(prior_named(name))(noisy, 0.1).backward()
    assert psnr(clean, noisy.detach() - 0.01 * noisy.grad) > psnr(clean, noisy.detach()) + 7


@pytest.mark.parametrize(("axes", "shape"), [(2, (2, 3, 9, 12)), (2, (1, 3, 1, 1)), (1, (2, 3, 1, 13))])
def test_the_networks_own_gradient_and_its_training_are_autograds(axes, shape):
    network = ConvolutionalNetwork([8, 8, 6, 6, 6], [1, 2], 3, axes, explicit=True).double()
    u, sigma = torch.rand(shape, dtype=torch.float64, requires_grad=True), torch.rand(shape[0], 3, 1, 1).double()
    wanted = torch.autograd.grad(network.features(u, sigma).square().sum(), u, create_graph=True)[0]
    found = network.gradient(u, sigma)
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(torch.no_grad()(network.gradient)(u, sigma), wanted)
    torch.testing.assert_close(*(torch.autograd.grad(x.square().sum(), network.parameters()) for x in (found, wanted)))


def test_a_stand_in_is_never_a_regularizer(refused):
    with pytest.raises(UserError, match="free denoiser"):
        Regularizer(ConvolutionalPrior(ConvolutionalNetwork([4]), Layout("pixels", 9), (0.01, 0.2)))
    stored = ROOT / "tests/fixtures/v5/pixels_prior.safetensors"
    assert "free denoiser" in refused("export", stored, "-o", "r.pt2")


def test_the_variational_denoiser_is_another_estimate_that_denoises(camera, rng):
    prior, noisy = load_prior(STARTS[1]), camera + 0.08 * rng.standard_normal(camera.shape)
    posterior = denoise(noisy, prior, 0.08)
    prior.estimator = replace(prior.estimator, method="variational", strengths=((1, 0.6),))
    result = denoise(noisy, prior, 0.08)
    assert np.std(result - posterior) > 0.002 and psnr(camera, result) > psnr(camera, posterior) - 1


@pytest.mark.slow
def test_an_export_needs_torch_alone_and_takes_any_size_and_device(clsgd):
    wanted = {}
    for name in ("grey", "colour", "patches", "corrected"):
        save_prior(prior := prior_named(name), "prior.safetensors")
        clsgd("export", "prior.safetensors", "-o", f"{name}.pt2")
        for shape in ((1, prior.layout.channels, 17, 64), (3, prior.layout.channels, 90, 9)):
            u = torch.rand(shape, requires_grad=True)
            value = Regularizer(prior)(u, 0.03)
            wanted[name, shape] = u.detach(), value.detach(), torch.autograd.grad(value.sum(), u)[0]
    torch.save(wanted, "wanted.pt")
    program = """
import sys, torch
for (name, _), (u, value, gradient) in torch.load("wanted.pt").items():
    found = torch.export.load(name + ".pt2").module()(u.requires_grad_(), torch.tensor(0.03))
    torch.testing.assert_close(found, value, rtol=1e-4, atol=0)
    torch.testing.assert_close(torch.autograd.grad(found.sum(), u)[0], gradient, rtol=1e-3, atol=0.05)
    elsewhere = torch.export.load(name + ".pt2").module().to("meta")
    assert elsewhere(u.to("meta"), torch.tensor(0.03)).is_meta
assert "clsgd_lightning" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
