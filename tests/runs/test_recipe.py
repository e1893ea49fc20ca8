"""A recipe's stages, and a recipe from outside the package."""

import json
from pathlib import Path

import pytest
import torch
from conftest import FEW_POINTS, MIXTURE, SPIRAL, SPIRAL_CORRECTION, SPIRAL_MIXTURE, SPIRAL_PAPER, TEACHING

from clsgd_lightning import UserError, load_prior, load_sketch, save_prior, train
from clsgd_lightning.priors import Prior


@pytest.mark.parametrize(
    ("words", "steps"),
    [
        (SPIRAL_MIXTURE, {"mixture": 40}),
        (SPIRAL, {"clsgd": 30}),
        ([*SPIRAL_PAPER, "recipe=scratch"], {"mixture": 40, "clsgd": 30}),
        ([*SPIRAL_PAPER, "recipe=warm_start", *TEACHING], {"mixture": 40, "warm_start": 30, "clsgd": 30}),
        ([*SPIRAL_CORRECTION, "warm_start.steps=6"], {"mixture": 40, "clsgd": 30, "distillation": 6}),
        ([*SPIRAL_CORRECTION[:-1], "distillation.steps=4"], {"mixture": 40, "clsgd": 30, "distillation": 4}),
    ],
)
def test_stages(words, steps):
    fits = train(*words, "logger=csv").metrics["fit"]
    assert [(name, fit["step"]) for name, fit in fits.items()] == list(steps.items())


OUTSIDE = """
import torch
from clsgd_lightning.priors import Prior
from clsgd_lightning.training import Stage
from clsgd_lightning.training.steps import step_loader

class Ball(Prior):
    def __init__(self, layout, sigma_range, variance):
        super().__init__(layout, sigma_range)
        self.variance, self.centre = variance, torch.nn.Parameter(torch.ones(layout.dimension))

    def forward(self, x, sigma=0.0):
        return (x - self.centre).square().sum(1) / (2 * (self.variance + sigma**2))

class Centring(Stage):
    def __init__(self, sketch, mixture, variance):
        super().__init__(0.3)
        self.prior, self.mean = Ball(sketch.layout, mixture.sigma_range, variance), sketch.mean

    def train_dataloader(self):
        return step_loader(lambda step: self.mean, self.trainer)

    def training_step(self, mean, index):
        return (self.prior.centre - mean).square().sum()
"""
RECIPE = """# @package _global_
defaults:
  - mixture
  - _self_
stages:
  second_fit:
    _target_: outside.Centring
    steps: 60
    variance: 0.5
mixture:
  widening: 0.25
"""


def test_a_recipe_a_stage_and_a_prior_from_outside(monkeypatch, clsgd, refused):
    Path("mine/recipe").mkdir(parents=True)
    Path("mine/recipe/centred.yaml").write_text(RECIPE)
    Path("outside.py").write_text(OUTSIDE)
    monkeypatch.syspath_prepend(Path.cwd())
    spiral = ["dataset=spiral", *FEW_POINTS, *MIXTURE, "logger=csv"]
    clsgd("train", "--config-dir=mine", *spiral, "recipe=centred", "stages.second_fit.variance=2", "hydra.run.dir=run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert list(metrics["stages"]) == ["mixture", "second_fit"] and metrics["settings"]["recipe"] == "centred"
    assert "Second fit" in Path("run/report.html").read_text()
    assert "widening: 0.25" in Path("run/resolved.yaml").read_text()

    ball = load_prior("run/stages/second_fit.safetensors")
    assert (type(ball).__name__, ball.variance) == ("Ball", 2)
    torch.testing.assert_close(ball.centre, load_sketch("run/sketch.safetensors").mean.float(), atol=0.1, rtol=0)
    monkeypatch.delitem(Prior.subclasses, "outside.Ball")
    assert "--network outside.Ball" in refused("sample", "run/stages/second_fit.safetensors", "-o", "rows.csv")


def test_a_prior_that_cannot_be_saved_says_so():
    class Wrapper(Prior):
        def __init__(self, inner):
            super().__init__(inner.layout, inner.sigma_range)

    with pytest.raises(UserError, match="because of its argument inner"):
        save_prior(Wrapper(load_prior()), "prior.safetensors")
