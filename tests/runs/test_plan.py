"""The resolver is a pure function, so these tests train nothing."""

import copy
import dataclasses
from itertools import product

import pytest
from conftest import TINY_SPIRAL
from omegaconf import OmegaConf

from clsgd_lightning import UserError, train
from clsgd_lightning.runs.pipeline import trials
from clsgd_lightning.runs.settings.files import composed
from clsgd_lightning.runs.settings.plan import Facts, resolve
from clsgd_lightning.signals import Layout


def settings_of(*words):
    return {key: value for key, value in OmegaConf.to_container(composed(words)).items() if key != "hydra"}


def test_resolving_changes_nothing_and_a_plan_resolves_to_itself():
    settings = settings_of("recipe=correction", "logger=csv")
    before = copy.deepcopy(settings)
    facts = Facts(layout=Layout("patches", 7), device="cpu")
    plan = resolve(settings, facts)
    assert settings == before and plan == resolve(settings, facts)
    assert '"auto"' not in plan.text and resolve(plan.settings, facts).settings == plan.settings
    plan.settings["seed"] = 5
    assert plan.settings["seed"] == 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.text = ""


@pytest.mark.parametrize("privacy", [[], ["privacy.epsilon=1"]])
def test_a_setting_that_every_recipe_has_leaves_the_choice_alone(privacy):
    swept = product(["algorithm=naive", "algorithm=unbiased"], [f"trainer.max_steps={n}" for n in (200, 400, 800)])
    plans = [resolve(settings_of(*words, *privacy)) for words in swept]
    expected = ("synthesis", ()) if privacy else ("correction", ("recipe", "patch_size"))
    assert {(plan.settings["recipe"], plan.open_choices) for plan in plans} == {expected}


def test_nor_does_it_reach_the_trials_between_recipes(monkeypatch, photos):
    pilots = []

    def stop(job):
        raise UserError(f"{job.config.recipe} {job.config.synthesis.estimator} {job.config.synthesis.steps}")

    monkeypatch.setattr(trials, "_pilot_gain", lambda config, *_: pilots.append(config) or len(pilots))
    monkeypatch.setattr("clsgd_lightning.evaluation.validation.Validator.quick_gain", lambda *_: 0.0)
    monkeypatch.setattr("clsgd_lightning.runs.pipeline.training.tracking", stop)
    with pytest.raises(UserError, match="synthesis naive 200"):
        train("algorithm=naive", "trainer.max_steps=200", "seed=1", "sketch.size=100", data=photos)
    with pytest.raises(UserError, match="synthesis unbiased 800"):
        train("algorithm=unbiased", "trainer.max_steps=800", data=photos)
    assert len(pilots) == 6 and pilots[:3] == pilots[3:]


@pytest.mark.parametrize(
    ("words", "recipe"),
    [
        (["algorithm=mixture"], "mixture"),
        *(([word], "synthesis") for word in ("dataset.vectors=pixels", "frequencies=windowed", "dataset=traces")),
        *(([word], "synthesis") for word in ("network=convolutional", "privacy.epsilon=1")),
        (["warm_start.steps=0"], "scratch"),
        *(([word], "warm_start") for word in ("correction.widths=null", "trainer.max_steps=0", "sampler=sobol")),
        (["algorithm=grid"], "warm_start"),
    ],
)
def test_the_manuals_implied_recipes(words, recipe):
    plan = resolve(settings_of(*words))
    assert plan.settings["recipe"] == recipe and plan.reason and "recipe" not in plan.open_choices


def test_paper_is_scratch():
    paper, scratch = (
        resolve(settings_of(f"recipe={name}", *TINY_SPIRAL, "dataset=spiral")) for name in ("paper", "scratch")
    )
    assert paper.settings == scratch.settings | {"recipe": "paper"}


def test_the_estimator_of_a_synthesis_names_its_algorithm():
    plan = resolve(settings_of("recipe=synthesis", "synthesis.estimator=naive"))
    assert plan.settings["algorithm"]["_target_"].endswith("NaiveCLSGD")
