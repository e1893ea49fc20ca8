"""Trials for images: a small sketch and a quick fit for each candidate plan, judged on validation data.

The error on held-back frequencies cannot choose. In many dimensions a sketch says little about
thin directions, so a closer fit can denoise worse.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf, open_dict

from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import TrainingError
from clsgd_lightning.evaluation.validation import Validator
from clsgd_lightning.priors.file import load_prior
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.pipeline.inputs import Inputs, planned
from clsgd_lightning.runs.pipeline.recipe import Recipe
from clsgd_lightning.runs.pipeline.sketch import compute_sketch
from clsgd_lightning.runs.pipeline.trainers import pilot_trainer, quiet_lightning
from clsgd_lightning.runs.settings.building import build
from clsgd_lightning.runs.settings.files import defaults
from clsgd_lightning.runs.settings.plan import Values
from clsgd_lightning.schema import AUTO

# Small patches suit images far from Gaussian, such as text, and there finer frequencies can be fitted.
MIXTURES: dict[str, Values] = {
    "4": {"dataset.patch_size": 4, "frequencies": {"low": 1, "high": 10, "whitened": 0.5}},
    "7": {"dataset.patch_size": 7},
}
SYNTHESIS: Values = {"recipe": "synthesis"}
# What there is to learn from images that are like photographs lies at coarser scales too.
_SYNTHESIS_OF_PHOTOGRAPHS: Values = {"recipe": "synthesis", "dataset.strides": [1, 2], "dataset.patch_size": 7}
# The most that a trial takes of each.
_PILOT = {
    "dataset.patches": 40_000,
    "sketch.size": 10_000,
    "mixture.steps": 250,
    "mixture.frequencies": 512,
    "synthesis.steps": 250,
    "synthesis.side": 96,
    "score_matching.steps": 100,
    "score_matching.crops": 4,
}
# Every recipe has these, so they must not choose one. Trials between recipes run with the values here.
_OF_EVERY_RECIPE = {
    "algorithm": defaults("algorithm/auto"),
    "trainer.max_steps": AUTO,
    "seed": 0,
    "sketch.seed": 0,
    "sketch.size": AUTO,
    "dataset.patches": AUTO,
}
# A short synthesis is further from its end than a short mixture, and only its prior copes with real noise.
_SYNTHESIS_GROWS_DB = 0.75
_UNLIKE_PHOTOGRAPHS_DB = 0.3  # a mixture's lead over the packaged prior, from which images count as such


def _pilot_gain(config: DictConfig, data: Any, validator: Validator, device: torch.device) -> float:
    config = config.copy()
    for key, most in _PILOT.items():
        value = OmegaConf.select(config, key)
        OmegaConf.update(config, key, most if value is None else min(value, most))
    if config.recipe != "synthesis":
        with open_dict(config):
            config.stages = defaults("recipe/mixture")["stages"]
    dataset = build(config.dataset, data=data)
    sketch = compute_sketch(config, dataset, device)
    results: dict[str, Any] = {}
    for step in Recipe(config, sketch).steps:
        stage, datamodule = step.built(results)
        with quiet_lightning(), step.threads(), suppress(TrainingError):  # a poor fit simply loses
            pilot_trainer(step.steps, device).fit(stage, datamodule=datamodule)
        results[step.name] = step.result(stage)
    prior = results[step.name].to(device)
    if config.recipe != "synthesis" or not validator.validation:
        return ranks.on_first_rank(partial(validator.quick_gain, prior))
    # It may be in colour, and is mixed with the packaged prior. So it is judged by its lead over that.
    own = replace(validator, validation=dataset.examples("validation") or validator.validation)
    return ranks.on_first_rank(lambda: validator.quick_gain(load_prior().to(device)) + own.quick_lead(prior))


def _without_what_every_recipe_has(job: Job) -> Job:
    config = job.config
    for key, value in _OF_EVERY_RECIPE.items():
        OmegaConf.update(config, key, value, merge=False, force_add=True)
    return job.using(config)


def after_trials(job: Job, usual: Inputs, device: torch.device) -> tuple[Job, Inputs]:
    """The plan that gains most on the validation data of the `usual` one. `job` has the settings as they were given."""
    is_recipe_open = "recipe" in usual.open_choices
    tried = _without_what_every_recipe_has(job) if is_recipe_open else job
    validator = usual.validator
    candidates = dict(MIXTURES)
    gains = {}

    def try_out(name: str) -> float:
        pilot, _ = planned(tried, device, candidates[name])
        gains[name] = _pilot_gain(pilot.config, usual.data, validator, device)
        return gains[name]

    for size in MIXTURES:
        log.info("A mixture of %s×%s patches gains %.2f dB on validation data.", size, size, try_out(size))
    if is_recipe_open:
        packaged = ranks.on_first_rank(lambda: validator.quick_gain(load_prior().to(device)))
        log.info("The packaged prior gains %.2f dB.", packaged)
        is_unlike_photographs = max(gains.values()) > packaged + _UNLIKE_PHOTOGRAPHS_DB
        if is_unlike_photographs or (validator.validation and usual.has_users_data):
            candidates["synthesis"] = SYNTHESIS if is_unlike_photographs else _SYNTHESIS_OF_PHOTOGRAPHS
            log.info("A short synthesis gains %.2f dB.", try_out("synthesis"))
    best = max(gains, key=lambda name: gains[name] + _SYNTHESIS_GROWS_DB * (name == "synthesis"))
    return planned(replace(job, trials=gains), device, candidates[best])
