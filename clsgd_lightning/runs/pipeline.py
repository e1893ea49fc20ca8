"""One run: data → sketch → prior → report, in one run directory."""

import json
import os
import shlex
import shutil
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.cores import usable_cores
from clsgd_lightning.errors import TrainingError, UserError, require_count
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.restoration.image.qualities import quality_named
from clsgd_lightning.runs.building import build
from clsgd_lightning.runs.console import also_logging_to, log
from clsgd_lightning.runs.job import Job, Run
from clsgd_lightning.runs.outcome import publish, run_metrics
from clsgd_lightning.runs.patch_size import choose_patch_size
from clsgd_lightning.runs.recipe import Recipe
from clsgd_lightning.runs.scoring import Validator, score_stages
from clsgd_lightning.runs.sketch import compute_sketch
from clsgd_lightning.runs.stages import Stages
from clsgd_lightning.runs.tracking import check_logger, tracking
from clsgd_lightning.runs.trainers import Trainers
from clsgd_lightning.signals.dataset import Dataset
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import Sketch, load_sketch
from clsgd_lightning.sketching.streaming import MAX_SIZE
from clsgd_lightning.training.checkpoints import StoppedError

_RESULTS = ["stages", "checkpoints", "figures", "metrics.json", "report.html", "run.json"]
_RESULTS += ["prior.safetensors", "sketch.safetensors"]


def run(job: Job, device: torch.device) -> Run:
    config, sketch_path = job.config, job.directory / "sketch.safetensors"
    if config.output is not None:
        raise UserError("output= is for `clsgd sketch`. Choose a run's directory with hydra.run.dir=.")
    source = sketch_path if job.resumed and ranks.on_first_rank(sketch_path.exists) else config.sketch.file
    sketch = None if source is None else ranks.on_first_rank(lambda: load_sketch(source))
    data = None if isinstance(job.data, Sketch) else job.data
    sketch = job.data if sketch is None and isinstance(job.data, Sketch) else sketch
    choosing = config.dataset.get("patch_size") == "auto" and sketch is None and config.sketch.like is None
    choosing = choosing and config.dataset.get("vectors") != "cubes"
    dataset, trainers = _dataset(config, sketch, data, job.resumed), Trainers(job, device)
    network_class = _check_settings(config, sketch.layout if sketch else dataset.layout).network_class
    trainers.check()
    check_logger(config.logger)
    validation, test = (dataset.examples("validation"), dataset.examples("test")) if dataset else ([], [])
    validator, size_gains = Validator(config, validation, *(dataset.noisy_examples() if dataset else ([], 0.0))), {}
    ranks.on_first_rank(lambda: _prepare_directory(job))

    with also_logging_to(job.directory / "train.log") if ranks.rank() == 0 else nullcontext(), tracking(job) as tracker:
        stages, failure = Stages(job, trainers, tracker.loggers), None
        try:
            started = time.monotonic()
            if choosing:
                size_gains = choose_patch_size(job, config, data, validator, device)
                dataset = _dataset(config, None, data, job.resumed)
            sketch, sketch_seconds = _sketch_stage(job, config, sketch, dataset, device, started)
            stages.train(Recipe(config, sketch, validator.quick_gain if validator.has_data else None))
        except (StoppedError, KeyboardInterrupt):
            log.warning("Stopped. Continue with: clsgd train %s", shlex.quote(f"resume={job.directory}"))
            raise KeyboardInterrupt from None
        except TrainingError as error:
            failure = str(error)
        if not _leave_to_first_rank():
            return Run(job.directory, {})
        assert sketch is not None
        for prior in stages.priors.values():
            prior.to(device)
        results = score_stages(validator, stages.priors, dataset, test)
        metrics = run_metrics(job, sketch, stages, results, failure)
        sketched_here = dataset is not None and config.sketch.file is None and data is job.data
        metrics["data"] = (
            dataset.describe() if sketched_here else f"the sketch {Path(source).name}" if source else "a sketch"
        )
        metrics["patch_sizes"] = size_gains
        metrics["seconds"]["sketch"] = sketch_seconds
        publish(job, stages, results, test, metrics, tracker)
        return Run(job.directory, metrics, network_class)


def _leave_to_first_rank() -> bool:
    """Whether this is the rank that scores and reports. It takes over the other local ranks' threads."""
    first = ranks.rank() == 0
    if ranks.world_size() > 1:
        ranks.leave()
        threads = torch.get_num_threads() * int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        torch.set_num_threads(min(usable_cores(), threads))
    return first


def _dataset(config: DictConfig, sketch: Sketch | None, data: Any, resumed: bool) -> Any:
    """With a sketch at hand the data only serves to score, and may be absent."""
    if data is not None:
        if "path" not in config.dataset:
            raise UserError("This dataset makes its own data. With data=, choose dataset=images, audio or array.")
        return build(config.dataset, data=data)
    if sketch is None:
        return build(config.dataset)
    settings = config.dataset.copy()
    if "path" in settings:
        if settings.path is not None and not Path(settings.path).exists():
            log.warning("%s is not there, so none of it is scored.", settings.path)
            settings.path = None
        own_data = settings.path or settings.test_path or settings.validation_path
        if sketch.layout.signal == "points" and settings.path is None and own_data:
            settings.path, settings.hold_out = own_data, False
        synthesised = resumed and sketch.layout.signal == "audio" and not (config.sketch.file or config.dataset.path)
        if not own_data and sketch.layout.signal != "images" and not synthesised:
            return None
        if "rate" in settings:
            settings.rate = sketch.layout.rate
    dataset = build(settings)
    dataset.follow(sketch.layout)
    if dataset.layout.signal != sketch.layout.signal or (
        dataset.layout.signal == "points" and dataset.layout.size != sketch.layout.size
    ):
        raise UserError(
            f"The sketch is of {sketch.layout}, and the dataset gives {dataset.layout}. Choose another dataset=."
        )
    return dataset


def _check_settings(config: DictConfig, layout: Layout) -> Recipe:
    """Builds every stage on a toy sketch, so that a bad setting fails before the real one is computed."""
    require_count("sketch.size", config.sketch.size, 1, MAX_SIZE)
    quality_named(config.denoiser.quality)
    build(config.frequencies)
    vectors, frequencies = torch.randn(2, 16, layout.dimension, dtype=torch.float64)
    recipe = Recipe(config, Sketch.of(vectors, frequencies, layout))
    recipe.check()
    return recipe


def _prepare_directory(job: Job) -> None:
    """An earlier run's results in the same directory must not pass for this one's."""
    if job.resumed:
        return
    if (job.directory / "run.json").exists():
        earlier = job.directory / f"replaced-{time.strftime('%Y%m%d-%H%M%S')}"
        earlier.mkdir(exist_ok=True)
        log.warning("This directory held a run, which is now in %s.", earlier)
        for name in _RESULTS:
            if (path := job.directory / name).exists():
                (shutil.copy if str(path) in job.config.sketch.values() else shutil.move)(path, earlier / name)
    job.save()


def _sketch_stage(
    job: Job, config: DictConfig, given: Sketch | None, dataset: Dataset | None, device: torch.device, started: float
) -> tuple[Sketch, float]:
    path, record = job.directory / "sketch.safetensors", job.directory / "stages" / "sketch.json"
    if given is None:
        assert dataset is not None
        given = compute_sketch(config, dataset, device)
    sketch = given

    def keep() -> float:
        if not record.exists():
            if str(path) != job.config.sketch.file:
                sketch.save(path)
            write_atomically(record, json.dumps({"seconds": time.monotonic() - started}))
        return json.loads(record.read_text())["seconds"]

    return sketch, ranks.on_first_rank(keep)
