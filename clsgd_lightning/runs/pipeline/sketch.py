"""`clsgd sketch`, and the first stage of `clsgd train`."""

import warnings
from dataclasses import replace
from pathlib import Path

import torch
from omegaconf import DictConfig

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.cache import cache_dir
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import refuse_overwriting
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.job import Job, Run
from clsgd_lightning.runs.pipeline.inputs import facts_of, following
from clsgd_lightning.runs.settings.building import build
from clsgd_lightning.runs.settings.plan import resolve
from clsgd_lightning.runs.settings.privacy import privacy_of
from clsgd_lightning.signals.dataset import Dataset, SkippedDataWarning
from clsgd_lightning.sketching.sketch import Sketch, load_sketch, require_sketch_name
from clsgd_lightning.sketching.streaming import sketch_dataset


def compute_sketch(config: DictConfig, dataset: Dataset, device: torch.device) -> Sketch:
    settings = config.sketch
    like = None if settings.like is None else load_sketch(settings.like)
    cache = Path(settings.cache) if settings.cache else cache_dir() / "sketches"
    law = None if like else build(config.frequencies)
    progress = config.trainer.progress
    privacy = privacy_of(config)
    if privacy is not None and like is not None and like.guarantee is not None:
        log.info("sketch.like is private, so this sketch is too, with privacy.epsilon=%g.", privacy.epsilon)
    with warnings.catch_warnings():
        if privacy is None:  # they go to the run's log, which must not name a private file
            warnings.simplefilter("ignore", SkippedDataWarning)
        sketch = sketch_dataset(
            dataset,
            settings.size,
            law,
            settings.seed,
            like,
            cache,
            device,
            progress,
            privacy,
            build(config.features),
            config.recipe == "autoregressive",
        )
    for remark in dataset.remarks() if privacy is None and ranks.rank() == 0 else ():
        log.warning("Warning: %s", remark)
    return sketch


def run(job: Job, device: torch.device) -> Run:
    facts = facts_of(job, device)
    config = following(job, resolve(job.settings, facts)).config
    if config.recipe == "direct":
        raise UserError("recipe=direct uses no sketch. For a convolutional prior, sketch with recipe=synthesis.")
    if config.output is None:
        raise UserError("clsgd sketch needs output=FILE, such as output=sketch.safetensors.")
    output = Path(config.output)
    require_sketch_name(output)
    refuse_overwriting([output], [Path(config.sketch.like)] if config.sketch.like else [])
    nothing_to_score = {"hold_out": False} if "hold_out" in config.dataset else {}
    dataset = build(config.dataset, **nothing_to_score)
    config = following(job, resolve(job.settings, replace(facts, layout=dataset.public_layout))).config
    sketch = compute_sketch(config, dataset, device)
    ranks.on_first_rank(lambda: sketch.save(output))
    if ranks.rank() == 0:
        print(f"Wrote {output}: {sketch}.")
    return Run(output.parent, {})
