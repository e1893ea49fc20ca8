"""`dataset.patch_size=auto`: a small sketch and a quick mixture for each size, judged on validation data.

The error on held-back frequencies cannot choose. In many dimensions a sketch says little about
thin directions, so a closer fit can denoise worse.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from omegaconf import DictConfig

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.threads import threads_for_steps_of
from clsgd_lightning.errors import TrainingError
from clsgd_lightning.evaluation.validation import Validator
from clsgd_lightning.runs.building import build
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.recipe import Recipe
from clsgd_lightning.runs.sketch import compute_sketch
from clsgd_lightning.runs.trainers import pilot_trainer, quiet_lightning
from clsgd_lightning.sketching.sketch import Sketch

# Small patches suit images far from Gaussian, such as text, and there finer frequencies can be fitted.
_CANDIDATES: dict[int, dict[str, float]] = {4: {"low": 1, "high": 10, "whitened": 0.5}, 7: {}}
_PILOT = {"patches": 150_000, "size": 10_000, "steps": 300}


def needs_trials(job: Job, given: Sketch | None) -> bool:
    config = job.config
    is_open = config.dataset.get("patch_size") == "auto" and config.dataset.get("vectors") != "cubes"
    return is_open and given is None and config.sketch.like is None


def with_patch_size(job: Job, size: int) -> DictConfig:
    """The job's config, with the frequency law that suits the size unless the user has chosen one."""
    config = job.config
    config.dataset.patch_size = size
    if job.choices["frequencies"] == "multiscale" and not any(key.startswith("frequencies.") for key in job.typed):
        config.frequencies.update(_CANDIDATES.get(size, {}))
    return config


def _mixture_gain(config: DictConfig, data: Any, validator: Validator, device: torch.device) -> float:
    config.dataset.patches = min(config.dataset.patches or _PILOT["patches"], _PILOT["patches"])
    config.sketch.size = min(config.sketch.size, _PILOT["size"])
    config.mixture.steps = min(config.mixture.steps, _PILOT["steps"])
    config.recipe = "mixture"
    sketch = compute_sketch(config, build(config.dataset, data=data), device)
    (step,) = Recipe(config, sketch).steps
    stage, _ = step.build({})
    with quiet_lightning(), threads_for_steps_of(step.points), suppress(TrainingError):  # a poor fit simply loses
        pilot_trainer(step.steps, device).fit(stage)
    prior = step.result(stage).to(device)
    return ranks.on_first_rank(partial(validator.quick_gain, prior))


def after_trials(job: Job, data: Any, validator: Validator, device: torch.device) -> Job:
    """The job with the settings that gained most on validation data."""
    gains = {}
    for size in _CANDIDATES:
        gains[size] = _mixture_gain(with_patch_size(job, size), data, validator, device)
        log.info("%d×%d patches gain %.2f dB on validation data.", size, size, gains[size])
    best = max(gains, key=gains.__getitem__)
    return replace(job.using(with_patch_size(job, best)), trials={str(size): gain for size, gain in gains.items()})
