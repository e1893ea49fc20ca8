"""`dataset.patch_size=auto`: a small sketch and a quick mixture for each size, judged on validation data.

The error on held-back frequencies cannot choose. In many dimensions a sketch says little about
thin directions, so a closer fit can denoise worse.
"""

import copy
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from omegaconf import DictConfig

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.threads import threads_for_steps_of
from clsgd_lightning.errors import TrainingError
from clsgd_lightning.runs.building import build
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.recipe import Recipe
from clsgd_lightning.runs.scoring import Validator
from clsgd_lightning.runs.sketch import compute_sketch
from clsgd_lightning.runs.trainers import pilot_trainer, quiet_lightning

# Small patches suit images far from Gaussian, such as text, and there finer frequencies can be fitted.
_CANDIDATES: dict[int, dict[str, float]] = {4: {"low": 1, "high": 10, "whitened": 0.5}, 7: {}}
_PILOT = {"patches": 150_000, "size": 10_000, "steps": 300}


def _set_size(config: DictConfig, size: int, job: Job) -> None:
    config.dataset.patch_size, config.frequencies = size, job.config.frequencies
    if job.choices["frequencies"] == "multiscale" and not any("frequencies." in word for word in job.overrides):
        config.frequencies.update(_CANDIDATES[size])


def choose_patch_size(
    job: Job, config: DictConfig, data: Any, validator: Validator, device: torch.device
) -> dict[str, float]:
    """Puts the best size into `config`, and returns each size's gain on validation data."""
    pilot = copy.deepcopy(config)
    pilot.dataset.patches = min(config.dataset.patches or _PILOT["patches"], _PILOT["patches"])
    pilot.sketch.size = min(config.sketch.size, _PILOT["size"])
    pilot.mixture.steps = min(config.mixture.steps, _PILOT["steps"])
    pilot.algorithm = {"_target_": None}
    gains = {}
    for size in _CANDIDATES:
        _set_size(pilot, size, job)
        (step,) = Recipe(pilot, compute_sketch(pilot, build(pilot.dataset, data=data), device)).steps
        stage, _ = step.build({})
        with quiet_lightning(), threads_for_steps_of(step.points), suppress(TrainingError):  # a poor fit simply loses
            pilot_trainer(step.steps, device).fit(stage)
        prior = step.result(stage).to(device)
        gains[size] = ranks.on_first_rank(partial(validator.quick_gain, prior))
        log.info("%d×%d patches gain %.2f dB on validation data.", size, size, gains[size])
    _set_size(config, max(gains, key=gains.__getitem__), job)
    return {str(size): gain for size, gain in gains.items()}
