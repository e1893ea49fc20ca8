"""Means in the mixture, CL-SGD as a correction, and its distillation, on data whose answer is known."""

import numpy as np
import pytest
import torch
from conftest import FIXTURES

from clsgd_lightning import Sketch, load_prior, save_prior
from clsgd_lightning.priors.corrected import CorrectedPrior
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.networks import ConditionalNetwork
from clsgd_lightning.runs.trainer import bare_trainer, quiet_lightning
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.training.datamodule import SketchDataModule
from clsgd_lightning.training.estimators import NaiveCLSGD, UnbiasedCLSGD
from clsgd_lightning.training.mixture_fit import MixtureFit
from clsgd_lightning.training.samplers import MixtureSampler
from clsgd_lightning.training.warm_start import Distillation

SIGMA = 0.3


def fit(stage, steps, datamodule=None):
    with quiet_lightning():
        bare_trainer(steps, torch.device("cpu")).fit(stage, datamodule=datamodule)
    return stage


def gaussian():
    ones = torch.ones(1, 1)
    return MixturePrior(Layout("points", 1), (SIGMA, SIGMA), ones, ones, 0 * ones, ones[None], ones)


def error_of_the_posterior_mean(prior):
    """For data at ±1, it is tanh(y / σ²)."""
    noisy = torch.randn(2000, 1).sign() + SIGMA * torch.randn(2000, 1)
    return float((noisy - SIGMA**2 * prior.gradient(noisy, SIGMA) - (noisy / SIGMA**2).tanh()).square().mean())


@pytest.mark.parametrize("algorithm", [NaiveCLSGD, UnbiasedCLSGD])
def test_a_correction_starts_exactly_and_learns_what_the_mixture_cannot(algorithm):
    sketch, mixture = Sketch.of(torch.randn(20_000, 1).sign(), 2 * torch.randn(200, 1)), gaussian()
    prior = CorrectedPrior(mixture, [32, 32])
    assert torch.equal(prior(points := torch.randn(9, 1), SIGMA), mixture(points, SIGMA))
    stage = fit(algorithm(prior, 0.02), 250, SketchDataModule(sketch, MixtureSampler(mixture), 512))
    stage.select_correction_weight()
    assert stage.history[-1]["sketch_error"] < 0.3 * stage.history[0]["sketch_error"]
    assert error_of_the_posterior_mean(prior) < 0.3 * error_of_the_posterior_mean(mixture)
    save_prior(prior, "prior.safetensors")
    assert torch.equal(load_prior("prior.safetensors").gradient(points, SIGMA), prior.gradient(points, SIGMA))
    if algorithm is NaiveCLSGD:
        student = NetworkPrior.for_sketch(ConditionalNetwork(1, [32, 32], relative=False), sketch, (SIGMA, SIGMA))
        fit(Distillation(student, prior, points=256), 250)
        assert error_of_the_posterior_mean(student) < 0.4 * error_of_the_posterior_mean(mixture)
    assert stage.select_correction_weight(lambda candidate: -float(candidate.share)).share == 0


def test_small_patches_learn_means_where_the_data_has_them():
    vectors = 0.1 * torch.randn(5000, 3) + torch.tensor([1.0, 0, 0]) * (torch.rand(5000, 1) < 0.3)
    sketch = Sketch.of(vectors, 3 * torch.randn(400, 3), Layout("patches", 2))
    errors = [fit(MixtureFit(sketch, 8, means=means), 200).history[-1]["sketch_error"] for means in ("auto", False)]
    assert errors[0] < 0.2 * errors[1]
    large = Sketch.of(torch.randn(200, 35), 0.1 * torch.randn(100, 35), Layout("patches", 6))
    assert MixtureFit(large, means="auto").means is None


def test_a_version_2_prior_opens():
    prior = load_prior(FIXTURES / "v2" / "corrected.safetensors").requires_grad_(False)
    assert (prior.estimator.refinement, prior.estimator.contrast) == ("fine", 0.5)
    # It is a standard normal with r(x) = silu(x / √(1 + σ²)).
    x, scale = torch.linspace(-2, 2, 5)[:, None], (1 + SIGMA**2) ** -0.5
    np.testing.assert_allclose(
        prior(x, SIGMA) - gaussian()(x, SIGMA), torch.nn.functional.silu(scale * x[:, 0]), atol=1e-5
    )
