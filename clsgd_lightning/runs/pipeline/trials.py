"""What `auto` settles for images: a small sketch and a quick fit for each candidate, judged on validation data.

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
from clsgd_lightning.compute.threads import threads_for_steps_of
from clsgd_lightning.errors import TrainingError
from clsgd_lightning.evaluation.validation import Validator
from clsgd_lightning.priors.file import load_prior
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.pipeline.recipe import Recipe
from clsgd_lightning.runs.pipeline.sketch import compute_sketch
from clsgd_lightning.runs.pipeline.trainers import pilot_trainer, quiet_lightning
from clsgd_lightning.runs.settings.auto import fill, fill_from_layout
from clsgd_lightning.runs.settings.building import build
from clsgd_lightning.runs.settings.files import defaults
from clsgd_lightning.runs.settings.recipes import has_open_patches, may_synthesise, settle
from clsgd_lightning.schema import AUTO

# Small patches suit images far from Gaussian, such as text, and there finer frequencies can be fitted.
_CANDIDATES: dict[int, dict[str, float]] = {4: {"low": 1, "high": 10, "whitened": 0.5}, 7: {}}
# The most that a trial takes of each.
_PILOT = {
    "dataset.patches": 100_000,
    "sketch.size": 10_000,
    "mixture.steps": 300,
    "synthesis.steps": 300,
    "synthesis.side": 96,
    "score_matching.steps": 150,
}
# A short synthesis is further from its end than a short mixture, and only its prior copes with real noise.
_SYNTHESIS_GROWS_DB = 0.75
_UNLIKE_PHOTOGRAPHS_DB = 0.3  # a mixture's lead over the packaged prior, from which images count as such


def needs_trials(job: Job) -> bool:
    return has_open_patches(job.config)


def with_patch_size(job: Job, size: int) -> DictConfig:
    """The job's config on the mixture's route, with the frequencies that suit the size."""
    config = job.config
    fill(config.dataset, {"patch_size": size})
    fill(config.frequencies, _CANDIDATES.get(size, {}))
    settle(config)
    return config


def _for_synthesis(job: Job, is_unlike_photographs: bool) -> DictConfig:
    config = job.config
    if not is_unlike_photographs:  # what there is to learn then lies at coarser scales too
        fill(config.dataset, {"strides": [1, 2]})
    config.recipe = "synthesis"
    settle(config)
    if not is_unlike_photographs:
        fill(config.dataset, {"patch_size": 7})
    return config


def _pilot_gain(config: DictConfig, data: Any, validator: Validator, device: torch.device) -> float:
    config = config.copy()
    for key, most in _PILOT.items():
        value = OmegaConf.select(config, key)
        OmegaConf.update(config, key, most if value in (None, AUTO) else min(value, most))
    if config.recipe != "synthesis":
        with open_dict(config):
            config.stages = defaults("recipe/mixture")["stages"]
    dataset = build(config.dataset, data=data)
    fill_from_layout(config, dataset.layout)
    sketch = compute_sketch(config, dataset, device)
    results: dict[str, Any] = {}
    for step in Recipe(config, sketch).steps:
        stage, datamodule = step.built(results)
        with quiet_lightning(), threads_for_steps_of(step.points), suppress(TrainingError):  # a poor fit simply loses
            pilot_trainer(step.steps, device).fit(stage, datamodule=datamodule)
        results[step.name] = step.result(stage)
    prior = results[step.name].to(device)
    if config.recipe != "synthesis" or not validator.validation:
        return ranks.on_first_rank(partial(validator.quick_gain, prior))
    # It may be in colour, and is mixed with the packaged prior. So it is judged by its lead over that.
    own = replace(validator, validation=dataset.examples("validation") or validator.validation)
    return ranks.on_first_rank(lambda: validator.quick_gain(load_prior().to(device)) + own.quick_lead(prior))


def after_trials(job: Job, data: Any, validator: Validator, device: torch.device) -> Job:
    """The job with the settings that gained most on validation data."""
    candidates = {str(size): job.using(with_patch_size(job, size)) for size in _CANDIDATES}
    gains = {}
    for size, candidate in candidates.items():
        gains[size] = _pilot_gain(candidate.config, data, validator, device)
        log.info("A mixture of %s×%s patches gains %.2f dB on validation data.", size, size, gains[size])
    if may_synthesise(job.config):
        packaged = ranks.on_first_rank(lambda: validator.quick_gain(load_prior().to(device)))
        log.info("The packaged prior gains %.2f dB.", packaged)
        is_unlike = max(gains.values()) > packaged + _UNLIKE_PHOTOGRAPHS_DB
        is_own_and_clean = bool(validator.validation) and (data is not None or job.config.dataset.path is not None)
        if is_unlike or is_own_and_clean:
            candidates["synthesis"] = job.using(_for_synthesis(job, is_unlike))
            gains["synthesis"] = _pilot_gain(candidates["synthesis"].config, data, validator, device)
            log.info("A short synthesis gains %.2f dB.", gains["synthesis"])
    best = max(gains, key=lambda name: gains[name] + _SYNTHESIS_GROWS_DB * (name == "synthesis"))
    return replace(candidates[best], trials=gains)
