"""One run, in one directory: plan → print → save → sketch → fit → score."""

import json
import os
import shlex
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace

import torch

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.cores import usable_cores
from clsgd_lightning.errors import TrainingError, UserError
from clsgd_lightning.evaluation.draws import told_apart
from clsgd_lightning.evaluation.scoring import score_stages
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.runs.console import also_logging_to, log
from clsgd_lightning.runs.directory.record import prepare_directory, save_job, save_resolved, sole_use_of
from clsgd_lightning.runs.directory.tracking import Tracker, check_logger, tracking
from clsgd_lightning.runs.job import Job, Run
from clsgd_lightning.runs.pipeline.inputs import Inputs, planned
from clsgd_lightning.runs.pipeline.outcome import judge_draws, publish, run_metrics
from clsgd_lightning.runs.pipeline.recipe import Recipe
from clsgd_lightning.runs.pipeline.sketch import compute_sketch
from clsgd_lightning.runs.pipeline.stages import Stages
from clsgd_lightning.runs.pipeline.trainers import Trainers
from clsgd_lightning.runs.pipeline.trials import after_trials
from clsgd_lightning.runs.settings import building
from clsgd_lightning.runs.settings.building import build
from clsgd_lightning.runs.settings.privacy import NOT_COVERED, REAL_DATA_SHOWN, claim_for
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.products import Products, product_map
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.sketching.streaming import continued
from clsgd_lightning.training.checkpoints import StoppedError


def run(job: Job, device: torch.device) -> Run:
    if job.config.output is not None:
        raise UserError("output= is for `clsgd sketch`. Choose a run's directory with hydra.run.dir=.")
    requested = job
    job, inputs = planned(requested, device)
    _check(job, inputs, device)
    with sole_use_of(job.directory):
        ranks.on_first_rank(lambda: prepare_directory(requested))
        with _logging(job), _explaining_stops(job):
            started = time.monotonic()
            if inputs.open_choices:
                job, inputs = after_trials(requested, inputs, device)
            ranks.on_first_rank(lambda: _announce(job))
            if inputs.is_private:  # before the tracking starts, whose clock would tell how long that took
                inputs = inputs.with_private_sketch(_sketch_stage(job, inputs, device, started)[0])
            with tracking(job) as tracker:
                return _fit_and_score(job, inputs, device, tracker, started)


def _fit_and_score(job: Job, inputs: Inputs, device: torch.device, tracker: Tracker, started: float) -> Run:
    validator, test = inputs.validator, inputs.test
    is_covered = ranks.on_first_rank(lambda: _is_covered(job, inputs))
    gain = validator.quick_gain if validator.has_data else None
    if job.config.recipe == "direct":
        sketch, sketch_seconds = None, 0.0
        recipe = Recipe(job.config, None, gain, inputs.raw_images(), inputs.layout)
    else:
        sketch, sketch_seconds = _sketch_stage(job, inputs, device, started)
        recipe = Recipe(job.config, sketch, gain)
    stages = Stages(job, Trainers(job, device), tracker.loggers)
    failure = _failure_of(stages, recipe)
    if not _leave_to_first_rank():
        return Run(job.directory, {})

    priors = {name: prior.to(device) for name, prior in stages.priors.items()}
    results = score_stages(validator, priors, inputs.dataset, test, job.config.evaluation.baselines)
    results.told = told_apart(priors, inputs.validation_rows) if len(priors) > 1 else {}
    metrics = run_metrics(job, sketch, stages, results, failure)
    draws = judge_draws(metrics, stages, sketch, inputs.real_examples)
    metrics["left_out"] = inputs.dataset.remarks() if inputs.dataset and not inputs.sketch else []
    metrics["data"] = inputs.description
    metrics["seconds"]["sketch"] = sketch_seconds
    if sketch is not None and sketch.guarantee is not None:
        metrics["privacy"] = claim_for(sketch.guarantee, not is_covered)
        if not is_covered:
            log.warning("Warning: %s", NOT_COVERED)
        if inputs.shows_users_data:
            metrics["privacy"] += f". {REAL_DATA_SHOWN}" if is_covered else f" {REAL_DATA_SHOWN}"
            log.warning("Warning: %s", REAL_DATA_SHOWN)
    publish(job, stages, results, test, metrics, tracker, draws)
    return Run(job.directory, metrics, recipe.network_class)


def _is_covered(job: Job, inputs: Inputs) -> bool:
    """Whether the run has a private sketch, and none of the user's data has ever chosen among its results."""
    if inputs.sketch is None or inputs.sketch.guarantee is None:
        return False
    mark = job.directory / "stages" / "validated_on_data"  # a resumed run may no longer find that data
    # Earlier releases left no mark.
    may_have_validated = inputs.validator.has_data or (job.resumed and "path" in job.config.dataset)
    if inputs.validator.noisy or (may_have_validated and inputs.validation_is_users):
        write_atomically(mark, "")
    return not mark.exists()


def _announce(job: Job) -> None:
    why = f", which {job.reason} implies" if job.reason else ""
    log.info("Recipe: %s%s. The settings are in %s.", job.config.recipe, why, job.directory / "resolved.yaml")
    save_job(job)
    save_resolved(job)


def _logging(job: Job) -> AbstractContextManager[None]:
    return also_logging_to(job.directory / "train.log") if ranks.rank() == 0 else nullcontext()


@contextmanager
def _explaining_stops(job: Job) -> Iterator[None]:
    try:
        yield
    except (StoppedError, KeyboardInterrupt):
        log.warning("Stopped. Continue with: clsgd train %s", shlex.quote(f"resume={job.directory}"))
        raise KeyboardInterrupt from None


def _failure_of(stages: Stages, recipe: Recipe) -> str | None:
    """Trains. After a collapse, the stages before it can still be scored."""
    try:
        stages.train(recipe)
    except TrainingError as error:
        return str(error)
    return None


def _leave_to_first_rank() -> bool:
    """Whether this is the rank that scores and reports. It takes over the other local ranks' threads."""
    first = ranks.rank() == 0
    if ranks.world_size() > 1:
        ranks.leave()
        threads = torch.get_num_threads() * int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        torch.set_num_threads(min(usable_cores(), threads))
    return first


def _check(job: Job, inputs: Inputs, device: torch.device) -> None:
    """Fails on a bad setting or an unreadable example, before the directory is touched."""
    _check_settings(job, inputs.layout, device)
    _ = inputs.validator, inputs.test


def _check_settings(job: Job, layout: Layout, device: torch.device) -> None:
    """Builds every stage on a toy sketch, so that a bad setting fails before the real one is computed."""
    config = job.config
    for section in (schema.Sketch, schema.Denoiser):
        building.section_of(config, section)
    if config.frequencies is not None:
        build(config.frequencies)
    vectors, frequencies = torch.randn(2, 16, layout.dimension, dtype=torch.float64)
    toy = Sketch.of(vectors, frequencies.float(), layout, build(config.features))
    raw = torch.rand(layout.channels, 8 if layout.window[0] > 1 else 1, 8)
    if layout.signal == "points":
        raw = torch.zeros(2, layout.size, dtype=torch.float64)
        features = product_map(raw.numpy(), layout.words, 2 * layout.size**2)
        toy = replace(toy, products=Products.of(raw.numpy(), features) if features else None)
    stages = Recipe(config, toy, raw_images=[raw]).check()
    Trainers(job, device).check(stages)
    check_logger(config.logger)


def _sketch_stage(job: Job, inputs: Inputs, device: torch.device, started: float) -> tuple[Sketch, float]:
    """The sketch, saved in the run's directory, and the seconds that it took when it was first made."""
    path = job.directory / "sketch.safetensors"
    record = job.directory / "stages" / "sketch.json"
    if inputs.sketch is not None:
        sketch = inputs.sketch
    else:
        assert inputs.dataset is not None
        sketch = compute_sketch(job.config, inputs.dataset, device)
        if inputs.stream:
            chunks = (build(job.config.dataset, data=chunk, hold_out=False) for chunk in inputs.stream.rest())
            sketch = continued(sketch, chunks, device, job.config.trainer.progress)

    def keep() -> float:
        if not record.exists():
            if str(path) != job.config.sketch.file:
                sketch.save(path)
            seconds = 0.0 if sketch.guarantee else time.monotonic() - started  # which would tell the count
            write_atomically(record, json.dumps({"seconds": seconds}))
        return 0.0 if sketch.guarantee else json.loads(record.read_text())["seconds"]

    return sketch, ranks.on_first_rank(keep)
