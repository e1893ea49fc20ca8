"""`recipe=` and the settings that imply one choose the same stages, and a run records what it used."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from conftest import FIXTURES, TINY, TINY_SPIRAL

from clsgd_lightning import UserError, load_prior, train
from clsgd_lightning.runs.recipe import Recipe, Step
from clsgd_lightning.training import MixtureFit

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


def test_the_record_has_the_law_that_the_trial_chose(photos, monkeypatch):
    monkeypatch.setattr("clsgd_lightning.runs.trials._pilot_gain", lambda config, *_: -config.dataset.patch_size)
    run = train(*TINY, "recipe=mixture", "dataset.patches=3000", "logger=csv", data=photos)
    assert used(run)["dataset"]["patch_size"] == 4 and used(run)["frequencies"]["high"] == 10
    assert "high: 10" in (run.directory / "report.html").read_text()
    again = train("recipe=mixture", "mixture.steps=5", "logger=csv", data=run.directory / "sketch.safetensors")
    assert used(again)["frequencies"] is None and used(again)["sketch"]["size"] == 200


def test_a_new_stage_is_trained_scored_and_reported(monkeypatch):
    class Refit(MixtureFit):
        name = "second_fit"

    def two_stages(self):
        refit = Step("second_fit", 7, 64, lambda earlier: (Refit(self.sketch, 3), None), self._fitted)
        return [*usual(self), refit]

    usual = Recipe._mixture_recipe
    monkeypatch.setattr(Recipe, "_mixture_recipe", two_stages)
    run = train(*SPIRAL, "recipe=mixture")
    assert "second_fit" in run.metrics["stages"] and "Second fit" in (run.directory / "report.html").read_text()


def test_a_run_of_version_2_that_was_killed_halfway_resumes(clsgd):
    shutil.copytree(FIXTURES / "v2" / "run", "run")
    clsgd("train", "resume=run")
    finished = load_prior(FIXTURES / "v2" / "distillation.safetensors")
    resumed = load_prior(Path("run/stages/distillation.safetensors"))
    torch.testing.assert_close(resumed.network.state_dict(), finished.network.state_dict(), atol=2e-3, rtol=0)
