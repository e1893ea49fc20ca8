"""`recipe=` and the settings that imply one choose the same stages, and a run records what it used."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from conftest import FIXTURES, TINY, TINY_SPIRAL

from clsgd_lightning import UserError, load_prior, load_sketch, save_prior, train
from clsgd_lightning.priors import Prior

SPIRAL = ["dataset=spiral", *(word for word in TINY_SPIRAL if "correction" not in word), "logger=csv"]
SHORT = "warm_start.steps=6"


def used(run):
    return json.loads((run.directory / "run.json").read_text())["settings"]


@pytest.mark.parametrize(
    ("words", "recipe", "stages"),
    [
        (["recipe=mixture"], "mixture", ["mixture"]),
        (["recipe=scratch"], "scratch", ["mixture", "clsgd"]),
        (["warm_start.steps=0", "sampler=sobol"], "scratch", ["clsgd"]),
        (["recipe=warm_start", SHORT], "warm_start", ["mixture", "warm_start", "clsgd"]),
        (["experiment=spiral", SHORT], "warm_start", ["mixture", "warm_start", "clsgd"]),
        ([SHORT], "correction", ["mixture", "clsgd", "distillation"]),
    ],
)
@pytest.mark.slow
def test_stages(words, recipe, stages):
    run = train(*SPIRAL, *words)
    assert list(run.metrics["fit"]) == stages
    assert used(run)["recipe"] == run.metrics["settings"]["recipe"] == recipe
    assert all(fit["step"] == 6 for name, fit in run.metrics["fit"].items() if name in ("warm_start", "distillation"))


def test_distillation_has_settings_of_its_own():
    assert train(*SPIRAL, "distillation.steps=4").metrics["fit"]["distillation"]["step"] == 4


@pytest.mark.parametrize(
    "other", ["warm_start.steps=0", "correction.widths=null", "sampler=sobol", "algorithm=mixture"]
)
def test_a_contradiction_is_refused(other):
    with pytest.raises(UserError, match="recipe=correction does not go with"):
        train(*SPIRAL, "recipe=correction", other)


@pytest.mark.slow
def test_the_record_has_the_law_that_the_trial_chose(photos, monkeypatch):
    monkeypatch.setattr(
        "clsgd_lightning.runs.pipeline.trials._pilot_gain", lambda config, *_: -config.dataset.patch_size
    )
    run = train(*TINY, "recipe=mixture", "dataset.patches=3000", "logger=csv", data=photos)
    assert used(run)["dataset"]["patch_size"] == 4 and used(run)["frequencies"]["high"] == 10
    assert "high: 10" in (run.directory / "report.html").read_text()
    again = train("recipe=mixture", "mixture.steps=5", "logger=csv", data=run.directory / "sketch.safetensors")
    assert used(again)["frequencies"] is None and used(again)["sketch"]["size"] == 200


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
    clsgd("train", "--config-dir=mine", *SPIRAL, "recipe=centred", "stages.second_fit.variance=2", "hydra.run.dir=run")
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


def test_a_run_of_version_3_that_was_killed_halfway_resumes(clsgd):
    shutil.copytree(FIXTURES / "v3" / "run", "run")
    clsgd("train", "resume=run")
    finished = load_prior(FIXTURES / "v3" / "score_matching.safetensors")
    torch.testing.assert_close(
        load_prior("run/prior.safetensors").state_dict(), finished.state_dict(), atol=2e-3, rtol=0
    )


def test_a_run_of_version_2_that_was_killed_halfway_resumes(clsgd):
    shutil.copytree(FIXTURES / "v2" / "run", "run")
    clsgd("train", "resume=run")
    finished = load_prior(FIXTURES / "v2" / "distillation.safetensors")
    resumed = load_prior(Path("run/stages/distillation.safetensors"))
    torch.testing.assert_close(resumed.network.state_dict(), finished.network.state_dict(), atol=2e-3, rtol=0)
