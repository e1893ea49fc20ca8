"""Runs a recipe's stages in turn. From outside, it gives each its Trainer, saves it when it ends, and resumes it."""

import copy
import json
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning.callbacks import Timer
from pytorch_lightning.loggers import Logger
from torch import Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.threads import SMALL_STEP, serial_torch, threads_for_steps_of
from clsgd_lightning.errors import TrainingError, UserError, require_count
from clsgd_lightning.formats.atomic import atomic_path, write_atomically
from clsgd_lightning.formats.fields import Field
from clsgd_lightning.priors.file import load_prior, save_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.runs.building import build, class_of
from clsgd_lightning.runs.callbacks import Snapshots, UserCallbacks, ValidationCurve
from clsgd_lightning.runs.run import Run
from clsgd_lightning.runs.stages import stage_function
from clsgd_lightning.runs.trainer import quiet_lightning, trainer_of
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import layout_of_table
from clsgd_lightning.signals.marginals import Marginal
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.sketching.tables.products import Products, product_map
from clsgd_lightning.training.checkpoints import Checkpoints, StoppedError, checkpoint_stage
from clsgd_lightning.training.datamodule import SketchDataModule
from clsgd_lightning.training.stage import Stage


@dataclass
class Stages:
    """What the stages have come to, by their names. A collapsed one has a record, and no result.

    records: a stage's `seconds` and `history`, and whether it ran `out_of_time`. failure: the message of a collapse.
    """

    results: dict[str, Prior | Tensor] = field(default_factory=dict)
    records: dict[str, dict[str, Any]] = field(default_factory=dict)
    failure: str | None = None

    @property
    def priors(self) -> dict[str, Prior]:
        return {name: result for name, result in self.results.items() if not isinstance(result, Tensor)}

    def last_figures(self, name: str) -> dict[str, float]:
        return self.records[name]["history"][-1]


@dataclass
class StageFit:
    """`run.fit` for the stage of that name."""

    run: Run
    name: str
    loggers: list[Logger]
    callbacks: UserCallbacks
    records: dict[str, dict[str, Any]]

    def __call__(
        self, module: Stage, steps: int, grids: SketchDataModule | None = None, points: int | None = SMALL_STEP
    ) -> Stage | None:
        """Trains a module, from the stage's checkpoint if there is one. Returns it, or None if it has no steps.

        `points` is the size of a step, which sets torch's threads. None is for a module with threads of its own.
        """
        if not (steps := require_count(f"The steps of {self.name}", steps, 0)):
            return None
        run, module.name = self.run, self.name
        path = run.directory / "checkpoints" / "last.ckpt"
        checkpoints = Checkpoints(path, float(run.config.trainer.checkpoint_seconds))
        callbacks = [checkpoints, Snapshots(run.directory), ValidationCurve(run.validator)]
        start = path if ranks.on_first_rank(lambda: checkpoint_stage(path)) == self.name else None
        try:
            with quiet_lightning(), serial_torch() if points is None else threads_for_steps_of(points):
                trainer = trainer_of(run, module, steps, self.loggers, callbacks + self.callbacks.for_stage(module))
                trainer.fit(module, datamodule=grids, ckpt_path=start, weights_only=True)
        except StoppedError:  # Lightning would exit on a KeyboardInterrupt inside the fit
            raise KeyboardInterrupt from None
        finally:
            checkpoints.restore_signals()
            if module.history:
                self.records[self.name] = {"seconds": checkpoints.elapsed, "history": module.history}
        remaining = [timer.time_remaining() for timer in trainer.callbacks if isinstance(timer, Timer)]  # type: ignore[attr-defined]
        is_time_up = any(seconds is not None and seconds <= 0 for seconds in remaining)
        self.records[self.name]["out_of_time"] = is_time_up and trainer.global_step < steps
        return module


def listed_stages(run: Run) -> dict[str, Any]:
    """Returns the function of each stage, by its name."""
    return {str(name): stage_function(str(name), node) for name, node in run.config.stages.items() if node is not None}


def run_stages(run: Run, sketch: Sketch | None, loggers: list[Logger]) -> Stages:
    """Trains each stage that the run's directory does not hold yet. A collapse ends them, and keeps those before it."""
    stages, callbacks = Stages(), UserCallbacks(run)
    for name, stage in listed_stages(run).items():
        record = run.directory / "stages" / f"{name}.json"
        if not ranks.on_first_rank(record.exists):
            run.fit = StageFit(run, name, loggers, callbacks, stages.records)
            try:
                result = stage(run, sketch, dict(stages.results))
            except TrainingError as error:
                stages.failure = str(error)
                break
            if result is None:
                continue
            summary = stages.records.get(name, {"seconds": 0.0, "history": [{"step": 0}]})
            ranks.on_first_rank(partial(_save, result, summary, record))
        # Always read back from the files, so that a resumed run goes on from the same bits.
        stages.results[name], stages.records[name] = ranks.on_first_rank(partial(_load, record, run))
    return stages


def _save(result: Prior | Tensor, summary: dict[str, Any], record: Path) -> None:
    if isinstance(result, Tensor):
        with atomic_path(record.with_suffix(".npy")) as unfinished, unfinished.open("wb") as file:
            np.save(file, result.numpy())
    else:
        save_prior(result, record.with_suffix(".safetensors"))
    write_atomically(record, json.dumps(summary))


def _load(record: Path, run: Run) -> tuple[Prior | Tensor, dict[str, Any]]:
    summary, signal = json.loads(record.read_text()), record.with_suffix(".npy")
    if signal.exists():
        return torch.from_numpy(np.load(signal)), summary
    return load_prior(record.with_suffix(".safetensors"), run.network_class), summary


def rehearse(run: Run) -> None:
    """Builds every stage on toy data and trains none, so that a bad setting fails before the data is sketched."""
    modules: list[Stage] = []

    def check(module: Stage, steps: int, grids: SketchDataModule | None = None, points: Any = None) -> Stage | None:
        if not (steps := require_count(f"The steps of {name}", steps, 0)):
            return None
        module.name = name
        module.optimizer_and_schedule(steps)
        if grids is not None:
            grids.held_back_batch()
        modules.append(module)
        return module

    run.network_class = class_of(run.config.network) if "network" in run.config else None
    toy, sketch = _toy_run(run)
    toy.fit = check
    results: dict[str, Any] = {}
    for name, stage in listed_stages(run).items():
        if (result := stage(toy, sketch, dict(results))) is not None:
            results[name] = result
    if not modules:
        raise UserError(f"Every stage of recipe={run.config.recipe} has 0 steps, so nothing would be trained.")
    callbacks = UserCallbacks(run)
    callbacks.require_monitored(modules)
    with quiet_lightning():
        trainer_of(run, modules[-1], 1, [], callbacks.callbacks)


def _toy_run(run: Run) -> tuple[Run, Sketch | None]:
    """Returns a copy of the run with a few raw values in its layout, and a sketch of a few random vectors."""
    config, layout = run.config, run.data.layout
    raw = torch.rand(layout.channels, 8 if layout.window[0] > 1 else 1, 8)
    products = None
    if kind_of(layout).has_own_units:
        raw = torch.zeros(2, layout.size, dtype=torch.float64)
        plain = layout_of_table([Marginal.of(np.zeros(2), Field())] * layout.size, ())
        features = product_map(raw.numpy(), layout if layout.marginals else plain, 2 * layout.size**2)
        products = Products.of(raw.numpy(), features) if features else None
    toy = copy.copy(run)
    toy.data = copy.copy(run.data)
    toy.data.raw_signals = lambda: [raw]  # type: ignore[method-assign]
    if config.recipe == "direct":
        return toy, None
    if "frequencies" in config:
        build(config.frequencies)
    vectors, frequencies = torch.randn(2, 16, layout.dimension, dtype=torch.float64)
    return toy, replace(Sketch.of(vectors, frequencies.float(), layout, build(config.features)), products=products)
