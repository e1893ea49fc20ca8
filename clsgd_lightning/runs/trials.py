"""What `auto` settles for images: a small sketch and a quick fit for each candidate, judged on validation data.

The error on held-back frequencies cannot choose. In many dimensions a sketch says little about
thin directions, so a closer fit can denoise worse.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.threads import threads_for_steps_of
from clsgd_lightning.errors import TrainingError
from clsgd_lightning.evaluation.validation import Validator
from clsgd_lightning.priors.file import load_prior
from clsgd_lightning.runs.building import build
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.recipe import Recipe
from clsgd_lightning.runs.recipe_choice import has_mixtures_route_in_mind, with_settled_recipe
from clsgd_lightning.runs.sketch import compute_sketch
from clsgd_lightning.runs.trainers import pilot_trainer, quiet_lightning
from clsgd_lightning.sketching.sketch import Sketch

# Small patches suit images far from Gaussian, such as text, and there finer frequencies can be fitted.
_CANDIDATES: dict[int, dict[str, float]] = {4: {"low": 1, "high": 10, "whitened": 0.5}, 7: {}}
# The most that a trial takes of each.
_PILOT = {
    "dataset.patches": 150_000,
    "sketch.size": 10_000,
    "mixture.steps": 300,
    "synthesis.steps": 400,
    "synthesis.side": 96,
    "score_matching.steps": 300,
}
_UNLIKE_PHOTOGRAPHS_DB = 0.3  # a mixture's lead over the packaged prior, from which synthesis is worth a trial


def needs_trials(job: Job, given: Sketch | None) -> bool:
    config = job.config
    is_open = config.dataset.get("patch_size") == "auto" and config.dataset.get("vectors") == "patches"
    return is_open and given is None and config.sketch.like is None and config.privacy.epsilon is None


def with_patch_size(job: Job, size: int) -> DictConfig:
    """The job's config, with the frequency law that suits the size unless the user has chosen one."""
    config = job.config
    config.dataset.patch_size = size
    if job.choices["frequencies"] == "multiscale" and not any(key.startswith("frequencies.") for key in job.typed):
        config.frequencies.update(_CANDIDATES.get(size, {}))
    return config


def _pilot_gain(config: DictConfig, data: Any, validator: Validator, device: torch.device) -> float:
    for key, most in _PILOT.items():
        OmegaConf.update(config, key, min(OmegaConf.select(config, key) or most, most))
    if config.recipe != "synthesis":
        config.recipe = "mixture"
    sketch = compute_sketch(config, build(config.dataset, data=data), device)
    results: dict[str, Any] = {}
    for step in Recipe(config, sketch).steps:
        stage, datamodule = step.build(results)
        with quiet_lightning(), threads_for_steps_of(step.points), suppress(TrainingError):  # a poor fit simply loses
            pilot_trainer(step.steps, device).fit(stage, datamodule=datamodule)
        results[step.name] = step.result(stage)
    return ranks.on_first_rank(partial(validator.quick_gain, results[step.name].to(device)))


def _may_synthesise(job: Job) -> bool:
    is_open = (job.requested or job.settings)["recipe"] == "auto" and job.config.recipe == "correction"
    return is_open and not has_mixtures_route_in_mind(job.typed)


def after_trials(job: Job, data: Any, validator: Validator, device: torch.device) -> Job:
    """The job with the settings that gained most on validation data."""
    candidates = {str(size): job.using(with_patch_size(job, size)) for size in _CANDIDATES}
    gains = {}
    for size, candidate in candidates.items():
        gains[size] = _pilot_gain(candidate.config, data, validator, device)
        log.info("A mixture of %s×%s patches gains %.2f dB on validation data.", size, size, gains[size])
    if _may_synthesise(job):
        packaged = ranks.on_first_rank(lambda: validator.quick_gain(load_prior().to(device)))
        log.info("The packaged prior gains %.2f dB.", packaged)
        if max(gains.values()) > packaged + _UNLIKE_PHOTOGRAPHS_DB:
            candidates["synthesis"] = with_settled_recipe(job, "synthesis")
            gains["synthesis"] = _pilot_gain(candidates["synthesis"].config, data, validator, device)
            log.info("A short synthesis gains %.2f dB.", gains["synthesis"])
    return replace(candidates[max(gains, key=gains.__getitem__)], trials=gains)
