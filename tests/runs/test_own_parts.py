"""A model and a feature map from outside the package, each as one class and one file, and the parts in the package."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import SPIRAL
from pytorch_lightning import Trainer

from clsgd_lightning import Prior, Privacy, Sketch, UserError, load_prior, load_sketch, merge, sketch_dataset, train
from clsgd_lightning.signals import Layout
from clsgd_lightning.sketching import FeatureMap, Fourier
from clsgd_lightning.training import NaiveCLSGD, Pixels, SketchDataModule, Stage, Synthesis, UnbiasedCLSGD

OUTSIDE = Path(__file__).with_name("outside")
QUIET = ["--config-dir", OUTSIDE / "conf", "logger=csv", "trainer.progress=false", "hydra.run.dir=run"]


@pytest.fixture(autouse=True)
def own_parts(monkeypatch):
    monkeypatch.syspath_prepend(OUTSIDE)
    return __import__("own_parts")


def metrics():
    return json.loads(Path("run/metrics.json").read_text())


def curved_surface(dimension, rng):
    places = 2 * np.pi * rng.random((20_000, 2))
    directions = 0.8 * rng.normal(size=(2, dimension))
    return np.sin(places @ directions + 6 * rng.random(dimension)) + 0.03 * rng.normal(size=(20_000, dimension))


@pytest.mark.slow
def test_a_flow_learns_a_surface_in_ten_dimensions_and_is_scored_and_saved(clsgd):
    rows = curved_surface(10, np.random.default_rng(10))
    np.save("rows.npy", rows)
    data = ["dataset=array", "dataset.path=rows.npy", "frequencies=multiscale", "sketch.size=2000"]
    sizes = ["batch.points=256", "batch.frequencies=256", "trainer.max_steps=700", "optimizer.matrix_rate=0.01"]
    clsgd("train", *QUIET, *data, *sizes, "recipe=paper", "network=flow", "algorithm=unbiased")
    history = json.loads(Path("run/stages/clsgd.json").read_text())["history"]
    assert history[0]["sketch_error"] > 0.5 and history[-1]["sketch_error"] < 0.1
    assert list(metrics()["fit"]) == ["clsgd"] and metrics()["evaluation"][0]["snr_gain_db"] > 0.5
    prior = load_prior("run/prior.safetensors")
    shuffled = np.random.default_rng(0).permuted(rows[:500], axis=0)
    assert np.median(prior.log_prob(rows[:500])) > np.median(prior.log_prob(shuffled)) + 5
    assert np.array_equal(prior.sample(50, seed=1), prior.sample(50, seed=1))


def test_one_bit_features_are_sketched_fitted_and_kept_in_the_file(clsgd, own_parts):
    sizes = ["dataset.points=20000", "dataset.test_points=500", "sketch.size=400", "batch.points=512"]
    clsgd("train", *QUIET, "experiment=spiral", "features=one_bit", *sizes, "trainer.max_steps=300")
    assert metrics()["fit"]["clsgd"]["sketch_error"] < 0.25 and metrics()["evaluation"][0]["snr_gain_db"] > 1.5
    sketch = load_sketch("run/sketch.safetensors")
    assert sketch.features == own_parts.OneBit()
    sums = torch.view_as_real(sketch.values) * sketch.count
    torch.testing.assert_close(sums, sums.round(), atol=1e-6, rtol=0)


def test_other_features_are_never_taken_for_fourier_moments(own_parts, refused, monkeypatch, rng):
    rows = rng.random((500, 2))
    one_bit = sketch_dataset(rows, 50, progress=False, features=own_parts.OneBit())
    assert sketch_dataset(rows + 1, like=one_bit, progress=False).features == one_bit.update(rows + 1).features
    with pytest.raises(UserError, match="its features are Fourier"):
        merge([one_bit, Sketch.of(torch.rand(9, 2), one_bit.frequencies, one_bit.layout)])
    with pytest.raises(UserError, match="Privacy needs Fourier"):
        sketch_dataset(rows, privacy=Privacy(1, bounds=[0, 1]), features=own_parts.OneBit())
    assert "The mixture needs Fourier" in refused("train", *QUIET, "dataset=spiral", "features=one_bit")
    noisy = ["experiment=spiral", "network=conditional", "features=one_bit"]
    assert "noise needs Fourier" in refused("train", *QUIET, *noisy)
    one_bit.save("one_bit.safetensors")
    monkeypatch.delitem(FeatureMap.subclasses, "own_parts.OneBit")
    with pytest.raises(UserError, match="import it first"):
        load_sketch("one_bit.safetensors")


def test_features_in_blocks_give_the_fused_sums_and_gradients(monkeypatch):
    monkeypatch.setattr("clsgd_lightning.sketching.fourier.features._FEATURES_AT_ONCE", 500)
    points, weights = torch.randn(101, 3, requires_grad=True), torch.rand(101, requires_grad=True)
    frequencies = torch.randn(20, 3)
    results = []
    for sums in (Fourier.sums, FeatureMap.sums):
        values = sums(Fourier(), points, frequencies, weights).to(torch.complex64)
        results.append([values, *torch.autograd.grad(values.abs().square().sum(), [points, weights])])
    torch.testing.assert_close(*results, atol=2e-3, rtol=1e-4)


class Shifted(Prior):
    draws_own_grid = True

    def __init__(self, layout):
        super().__init__(layout, None)
        self.mean = torch.nn.Parameter(torch.zeros(2))

    def forward(self, x, sigma=0.0):
        return (x - self.mean).square().sum(1) / 2

    def draw(self, count, generator):
        return self.mean + torch.randn(count, 2, generator=generator)


@pytest.mark.parametrize("algorithm", [NaiveCLSGD, UnbiasedCLSGD])
def test_own_draws_learn_from_features_that_have_no_gradient(own_parts, algorithm):
    data = torch.tensor([0.8, -0.5]) + torch.randn(20_000, 2)
    sketch = Sketch.of(data, 0.7 * torch.randn(100, 2), features=own_parts.OneBit())
    stage = algorithm(Shifted(sketch.layout), 0.05)
    Trainer(max_steps=150, barebones=True).fit(stage, datamodule=SketchDataModule(sketch, points=256))
    np.testing.assert_allclose(stage.prior.mean.detach(), [0.8, -0.5], atol=0.08)


class ByHand(Stage):
    """With a loss of its own, and nothing that the estimators have."""

    def __init__(self, layout):
        super().__init__(0.05)
        self.prior = Shifted(layout)

    def training_step(self, batch, batch_idx):
        values = batch.target.sums(self.prior.draw(64, torch.Generator()), torch.full((64,), 1 / 64))
        return (values - batch.target.values).abs().square().mean()


def test_a_stage_under_any_name_is_scored_and_reopens_its_checkpoint():
    stages = ["+stages.again._target_=clsgd_lightning.training.NaiveCLSGD", "+stages.again.steps=10"]
    run = train(*SPIRAL, "logger=csv", *stages)
    stage = NaiveCLSGD.load_from_checkpoint(run.directory / "checkpoints/last.ckpt")
    assert stage.learning_rate == 3e-3  # the run's
    assert stage.name == "again" and stage.history[-1]["step"] == 10
    stages = [f"+stages.own._target_={__name__}.ByHand", "+stages.own.steps=10"]
    run = train(*SPIRAL, "logger=csv", *stages)
    assert np.isfinite(run.metrics["validation"]["own"])


@pytest.mark.parametrize(("name", "algorithm"), [("naive", NaiveCLSGD), ("unbiased", UnbiasedCLSGD)])
def test_a_synthesis_is_the_estimator_on_pixels_and_reopens(name, algorithm):
    sketch = Sketch.of(torch.rand(500, 9), torch.randn(60, 9), Layout("pixels", 3))
    stages = Synthesis(sketch, 32, 0.1, name), algorithm(Pixels(sketch, 32), 0.1)
    for stage in stages:
        trainer = Trainer(max_steps=5, barebones=True)
        trainer.fit(stage, datamodule=SketchDataModule(sketch))
        trainer.save_checkpoint("last.ckpt")
        assert torch.equal(Synthesis.load_from_checkpoint("last.ckpt").image, stages[0].image)
    assert not torch.equal(stages[0].image, Pixels(sketch, 32).image)


class Counting(NaiveCLSGD):
    stages = set()

    def training_step(self, batch, batch_idx):
        self.stages.add(self.name)
        return super().training_step(batch, batch_idx)


def test_an_estimator_of_ones_own_reaches_a_synthesis(photos):
    small = ["sketch.size=100", "synthesis.side=32", "trainer.max_steps=3", "score_matching.steps=1"]
    own = [f"algorithm._target_={__name__}.Counting", "evaluation.baselines=false", "logger=csv"]
    train("algorithm=naive", *own, *small, "dataset.patches=500", data=photos)
    assert Counting.stages == {"synthesis"}
