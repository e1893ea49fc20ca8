"""The paper's lemmas, on the modules' own training steps, against quadrature in one dimension."""

import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn

from clsgd_lightning import Prior, Sketch
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.training.datamodule import Batch, Grid, SketchDataModule
from clsgd_lightning.training.estimators import NaiveCLSGD, UnbiasedCLSGD
from clsgd_lightning.training.samplers import MixtureSampler, SobolSampler
from clsgd_lightning.training.targets import Target, Targets

LINE = Layout("points", 1)
FREQUENCIES = torch.linspace(2, 25, 12, dtype=torch.float64)[:, None]
Z = 0.4 * torch.exp(-0.6j * FREQUENCIES[:, 0] - 0.01 * FREQUENCIES[:, 0] ** 2)
TARGET = Target(FREQUENCIES, Z, torch.ones(12))


def linear_prior(slope=3.0, intercept=-1.0):
    network = nn.Linear(1, 1)
    network.weight.data.fill_(slope), network.bias.data.fill_(intercept)
    return NetworkPrior(network, LINE).double()


def gradient(loss, prior):
    return torch.cat([part.flatten() for part in torch.autograd.grad(loss, list(prior.parameters()))])


def exact_terms(prior):
    """G = ‖Sμ − z‖² on [0, 1], and m‖μ‖² − ‖Sμ‖², whose gradient over P is the naive bias."""
    x = (torch.arange(4000, dtype=torch.float64)[:, None] + 0.5) / 4000
    density = torch.exp(-prior(x))
    sketch = (torch.exp(-1j * (FREQUENCIES @ x.T)) * density).mean(1)
    return (sketch - Z).abs().square().sum(), 12 * density.square().mean() - sketch.abs().square().sum()


def sampled_gradients(module, points, draws, reference=None):
    def grid():
        return Grid(torch.rand(points, 1, dtype=torch.float64), points)

    losses = (
        12 * module.training_step(Batch(TARGET, 0.0, grid(), grid(), reference=reference), 0) for _ in range(draws)
    )
    return torch.stack([gradient(loss, module.prior) for loss in losses])


def errors_from(samples, expected):
    return ((samples.mean(0) - expected) / samples.std(0) * len(samples) ** 0.5).abs().max()


def test_naive_gradient_has_the_bias_of_the_lemma():
    prior = linear_prior()
    samples = sampled_gradients(NaiveCLSGD(prior, alpha=1), 4, 3000)
    true, bias = gradient(exact_terms(prior)[0], prior), gradient(exact_terms(prior)[1], prior) / 4
    assert errors_from(samples, true + bias) < 3.5
    assert errors_from(samples, true) > 10


def test_unbiased_gradient_has_the_true_mean():
    prior = linear_prior()
    samples = sampled_gradients(UnbiasedCLSGD(prior, alpha=1, alpha_ramp=0), 4, 3000)
    true, bias = gradient(exact_terms(prior)[0], prior), gradient(exact_terms(prior)[1], prior) / 4
    assert errors_from(samples, true) < 3.5
    assert errors_from(samples, true + bias) > 10


def normalised_gradient(prior):
    """Of ‖Sμ/Z − z‖² on [0, 1], and Z."""
    x = (torch.arange(4000, dtype=torch.float64)[:, None] + 0.5) / 4000
    density = torch.exp(-prior(x))
    sketch = (torch.exp(-1j * (FREQUENCIES @ x.T)) * density).sum(1) / density.sum()
    return gradient((sketch - Z).abs().square().sum(), prior), Grid(x, 4000)


@pytest.mark.slow
def test_the_default_unbiased_gradient_has_the_true_mean_on_four_points(monkeypatch):
    prior = linear_prior()
    true, reference = normalised_gradient(prior)
    module = UnbiasedCLSGD(prior)
    assert module.second_grid == "fresh"
    assert errors_from(sampled_gradients(module, 4, 3000, reference), true) < 3.5
    monkeypatch.setattr(UnbiasedCLSGD, "_cleared_denominators", lambda *_: 1.0)  # each grid normalised by itself
    assert errors_from(sampled_gradients(module, 4, 3000, reference), true) > 7


class Bowl(Prior):
    def __init__(self, layout):
        super().__init__(layout, None)
        self.a = nn.Parameter(torch.ones(()))

    def forward(self, x, sigma=0.0):
        return self.a * x.square().sum(1) / 2


@pytest.mark.parametrize(("algorithm", "stays"), [(UnbiasedCLSGD, True), (NaiveCLSGD, False)])
@pytest.mark.slow
def test_only_the_unbiased_descent_stays_at_the_optimum_on_a_small_grid(algorithm, stays):
    sketch = Sketch.of(torch.randn(200_000, 2), torch.randn(100, 2))
    stage = algorithm(Bowl(sketch.layout), 0.01)
    Trainer(max_steps=1500, barebones=True).fit(stage, datamodule=SketchDataModule(sketch, points=32))
    assert (abs(stage.prior.a.item() - 1) < 0.08) == stays


def test_variance_falls_as_one_over_the_grid_size():
    module = UnbiasedCLSGD(linear_prior(), alpha=1, alpha_ramp=0)
    small, large = (sampled_gradients(module, points, 800).var(0).sum() for points in (100, 1000))
    assert small / large == pytest.approx(10, rel=0.2)


def test_naive_step_is_algorithm_3_written_densely():
    prior, points = linear_prior(), torch.rand(50, 1, dtype=torch.float64)
    sketch = torch.exp(-1j * (FREQUENCIES @ points.T)) / 50 @ torch.exp(-prior(points)).cdouble()
    alpha = (sketch.vdot(Z).abs() / sketch.norm() ** 2).detach()
    expected = gradient((alpha * sketch - Z).norm() ** 2, prior)
    ours = gradient(12 * NaiveCLSGD(prior).training_step(Batch(TARGET, 0.0, Grid(points, 50)), 0), prior)
    torch.testing.assert_close(ours, expected)


@pytest.mark.parametrize("importance", [False, True])
def test_grid_sketch_estimates_the_closed_form(importance):
    sketch = Sketch.of(torch.linspace(-1.5, 2.5, 100)[:, None], FREQUENCIES.float() / 4)
    one = torch.ones(1, 1)
    proposal = MixturePrior(LINE, (0.1, 1), one, one, 0.3 * one, one[None], 0.08 * one)
    data = SketchDataModule(sketch, MixtureSampler(proposal) if importance else SobolSampler(), 50_000)
    batch = data.batch(0)
    omega = batch.target.frequencies[:, 0]
    exact = torch.exp(-1j * omega / 3 - omega**2 / 36)  # exp(−(3x − 1)²) is N(1/3, 1/18)
    estimate = NaiveCLSGD(linear_prior().float()).grid_sketch(batch.p, batch).values
    assert (estimate - exact).abs().max() < 4e-3


def test_second_grid_is_the_previous_one_or_a_fresh_one():
    data = SketchDataModule(Sketch.of(torch.randn(100, 2), torch.randn(30, 2)), points=16)
    data.second_grid = "previous"
    assert torch.equal(data.batch(5).q.points, data.batch(4).p.points)
    data.second_grid = "fresh"
    assert not any(torch.equal(data.batch(5).q.points, data.batch(step).p.points) for step in (4, 5))


def test_targets_are_the_sketch_of_noisy_data_and_exclude_the_held_back():
    clean, frequencies = torch.rand(300_000, 2), 6 * torch.randn(200, 2)
    targets = Targets(Sketch.of(clean, frequencies))
    target = targets.draw(None, 0.2, torch.Generator())
    noisy = Sketch.of(clean + 0.2 * torch.randn_like(clean), target.frequencies)
    assert (target.values - noisy.values).abs().max() < 0.006
    held = targets.held_back(0.2).frequencies
    assert len(held) == 10 and torch.cdist(held, targets.draw(None, 0.0, torch.Generator()).frequencies).min() > 0.01
