"""The modules in a plain Trainer, with no Hydra."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

from clsgd_lightning import Sketch, denoise, sketch_dataset
from clsgd_lightning.errors import TrainingError
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.networks import ConditionalNetwork, ReluNetwork
from clsgd_lightning.signals.spiral import SpiralDataset, bayes_estimate
from clsgd_lightning.training.datamodule import SketchDataModule
from clsgd_lightning.training.estimators import GridDescent, NaiveCLSGD, UnbiasedCLSGD
from clsgd_lightning.training.mixture_fit import MixtureFit
from clsgd_lightning.training.samplers import MixtureSampler, RegularSampler, SobolSampler, UniformSampler
from clsgd_lightning.training.warm_start import WarmStart

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def fit(module, steps, datamodule=None, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    Trainer(accelerator="cpu", max_steps=steps, **quiet, **options).fit(module, datamodule=datamodule)
    return module


@pytest.fixture(scope="module")
def sketch():
    return sketch_dataset(SpiralDataset(50_000), 400)


@pytest.fixture(scope="module")
def mixture(sketch):
    return fit(MixtureFit(sketch, 16), 300).to_prior((0.1, 0.3))


def loss_against_bayes_db(prior):
    clean = SpiralDataset().examples("test")[0].clean[:2000]
    noisy = clean + 0.2 * np.random.default_rng(0).standard_normal(clean.shape)
    ours, best = (
        np.mean((estimate - clean) ** 2) for estimate in (denoise(noisy, prior, 0.2), bayes_estimate(noisy, 0.2))
    )
    return 10 * np.log10(ours / best)


def test_mixture_nears_the_bayes_limit(mixture):
    assert loss_against_bayes_db(mixture) < 0.05


@pytest.mark.parametrize(
    ("algorithm", "sampler"),
    [(NaiveCLSGD, UniformSampler()), (UnbiasedCLSGD, SobolSampler()), (GridDescent, RegularSampler(24, 2))],
)
@pytest.mark.slow
def test_clsgd_on_even_grids_nears_the_bayes_limit(sketch, algorithm, sampler):
    prior = NetworkPrior.for_sketch(ReluNetwork(2, [48, 48]), sketch)
    module = fit(algorithm(prior, matrix_rate=0.02), 500, SketchDataModule(sketch, sampler, 512))
    assert module.history[-1]["sketch_error"] < 0.3 * module.history[0]["sketch_error"]
    assert loss_against_bayes_db(prior) < 0.35


@pytest.mark.parametrize("algorithm", [NaiveCLSGD, UnbiasedCLSGD, WarmStart])
@pytest.mark.slow
def test_a_conditional_network_learns_through_the_mixture(sketch, mixture, algorithm):
    prior = NetworkPrior.for_sketch(ConditionalNetwork(2, [48, 48, 48], relative=False), sketch, (0.15, 0.25))
    if algorithm is WarmStart:
        fit(WarmStart(prior, mixture, 256), 500)
    else:
        fit(algorithm(prior, matrix_rate=0.02), 500, SketchDataModule(sketch, MixtureSampler(mixture), 512))
    assert loss_against_bayes_db(prior) < 0.5


def test_a_background_lets_a_plain_network_learn_through_the_mixture(sketch, mixture):
    prior, sampler = NetworkPrior.for_sketch(ReluNetwork(2, [48, 48]), sketch), MixtureSampler(mixture, 0.1)
    fit(NaiveCLSGD(prior, matrix_rate=0.02), 500, SketchDataModule(sketch, sampler, 512, sigma_range=(0.05, 0.05)))
    assert loss_against_bayes_db(prior) < 0.35


def test_mixed_precision_trains(sketch):
    prior = NetworkPrior.for_sketch(ReluNetwork(2, [48, 48]), sketch)
    module = fit(NaiveCLSGD(prior, matrix_rate=0.02), 150, SketchDataModule(sketch, points=512), precision="bf16-mixed")
    assert module.history[-1]["sketch_error"] < 0.6 * module.history[0]["sketch_error"]


def test_known_noise_in_the_data_is_taken_out():
    noisy = torch.randn(200_000, 2) * torch.tensor([0.5, 0.2]) + 0.3 * torch.randn(200_000, 2)
    sketch = replace(Sketch.of(noisy, 2 * torch.randn(300, 2)), noise_sigma=0.3)
    prior = fit(MixtureFit(sketch, 1), 300).to_prior((0.1, 1))
    np.testing.assert_allclose((prior.scales * prior.variances).sqrt()[0], [0.2, 0.5], rtol=0.02)
    network = NetworkPrior.for_sketch(torch.nn.Linear(2, 2), sketch)
    fit(NaiveCLSGD(network, 0.03), 300, SketchDataModule(sketch, SobolSampler(), 2048))
    precisions = 2 * torch.linalg.svdvals(network.network.weight.detach() / network.deviation) ** 2
    np.testing.assert_allclose(precisions.rsqrt(), [0.2, 0.5], rtol=0.1)


def test_a_collapse_is_an_error_that_names_the_remedy(sketch):
    prior = NetworkPrior.for_sketch(ReluNetwork(2, [16, 16]), sketch)
    with pytest.raises(TrainingError, match="(collapsed|diverged).*Lower optimizer.learning_rate"):
        fit(NaiveCLSGD(prior, 100.0), 200, SketchDataModule(sketch, points=128))
