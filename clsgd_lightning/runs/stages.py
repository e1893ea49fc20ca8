"""The stages that the recipes in conf/recipe/ list.

A stage is a function of the run, the sketch and the earlier stages' results, by their names. It builds a module, has
`run.fit` train it, and returns a prior or a synthesised signal. It returns None if it has nothing to do.
"""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.utilities.model_helpers import is_overridden
from torch import Tensor

from clsgd_lightning import schema
from clsgd_lightning.compute.threads import SMALL_STEP
from clsgd_lightning.errors import UserError, require_count
from clsgd_lightning.noise.collection import evenly
from clsgd_lightning.noise.patterns import is_partly_shaded
from clsgd_lightning.priors.autoregressive import AutoregressivePrior
from clsgd_lightning.priors.convolutional_network import ConvolutionalNetwork
from clsgd_lightning.priors.corrected import CorrectedPrior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.runs.building import build, class_of, optimization, refuse_unknown, section_of
from clsgd_lightning.runs.networks import convolutional_prior, network_prior, sigma_range
from clsgd_lightning.runs.run import Run
from clsgd_lightning.signals.kind import Settings, kind_of
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.sketching.tables.columns import MOST_VALUES, Column
from clsgd_lightning.training.clsgd import CLSGD
from clsgd_lightning.training.conditionals import Conditionals, ProductsDataModule, RowLikelihood
from clsgd_lightning.training.datamodule import SketchDataModule
from clsgd_lightning.training.mixture_fit import MixtureFit
from clsgd_lightning.training.model import Model
from clsgd_lightning.training.particles import ParticleFit
from clsgd_lightning.training.samplers import RegularSampler
from clsgd_lightning.training.score_matching import ScoreMatching
from clsgd_lightning.training.stage import Stage
from clsgd_lightning.training.synthesis import Pixels
from clsgd_lightning.training.warm_start import Distillation, WarmStart

Earlier = Mapping[str, Any]
_ESTIMATOR = ("algorithm", "optimizer", "scheduler", "trainer.max_steps", "trainer.precision")
_GRIDS = ("sampler", "batch.points", "batch.frequencies", "batch.points_per_axis")
_NETWORK = ("network", "denoiser.method")
_FEW_COLUMNS = 4
_SMALL_TABLE = 2000  # rows
_LARGE_TABLE = 100_000


def reads(*keys: str, defaults: Settings | None = None) -> Callable[[Any], Any]:
    """Declares the settings that a stage reads, as sections or dotted keys, and the defaults that it brings."""

    def declare(stage: Any) -> Any:
        stage.reads, stage.defaults = keys, defaults or {}
        return stage

    return declare


# CL-SGD


def estimator(config: DictConfig, model: Prior | Model) -> CLSGD:
    """Builds the `algorithm` of training/estimators.py for a model, with the run's optimiser and scheduler."""
    settings = section_of(config, schema.Optimizer)
    module = build(config.algorithm, model, learning_rate=settings.learning_rate, matrix_rate=settings.matrix_rate)
    module.optimizer_factory, module.scheduler_factory = optimization(config)
    return module


def uses_proposal(config: DictConfig) -> bool:
    """Whether CL-SGD draws its grids from the mixture."""
    return "sampler" in config and getattr(class_of(config.sampler), "needs_proposal", False)


def _grids(run: Run, sketch: Sketch, prior: Prior | None, earlier: Earlier) -> SketchDataModule:
    """Returns the source of the random grids and frequencies on which CL-SGD fits a prior."""
    config = run.config
    batch = section_of(config, schema.Batch)
    sampler, noise = None, getattr(prior, "sigma_range", None)
    if getattr(prior, "draws_own_grid", False):
        noise = None
    elif "points_per_axis" in config.batch:
        sampler = RegularSampler(batch.points_per_axis, sketch.dimension)
    elif uses_proposal(config):
        if config.get("algorithm", {}).get("alpha") is not None:
            raise UserError("algorithm.alpha is for uniform grids. Use sampler=uniform, or algorithm.alpha=null.")
        sampler = build(config.sampler, _needed(earlier, "mixture"))
        noise = noise or (sigma_range(run)[0],) * 2  # a proposal without noise may be too thin to cover the model
    elif "sampler" in config:
        sampler = build(config.sampler)
    return SketchDataModule(sketch, sampler, batch.points, batch.frequencies, noise, config.seed)


def _fit_on_grids(run: Run, sketch: Sketch, prior: Prior, earlier: Earlier) -> CLSGD | None:
    batch = section_of(run.config, schema.Batch)
    points = batch.points_per_axis**sketch.dimension if "points_per_axis" in run.config.batch else batch.points
    grids = _grids(run, sketch, prior, earlier)
    return run.fit(estimator(run.config, prior), run.config.trainer.max_steps, grids, points)


@reads(*_ESTIMATOR, *_GRIDS, *_NETWORK)
def clsgd(run: Run, sketch: Sketch, earlier: Earlier) -> Prior | None:
    """The paper's method: CL-SGD on a network, from random weights or from its warm start."""
    prior = network_prior(run, sketch)
    if "warm_start" in earlier:
        prior.load_state_dict(earlier["warm_start"].state_dict())
    return prior if _fit_on_grids(run, sketch, prior, earlier) else None


@reads(*_ESTIMATOR, *_GRIDS, "correction")
def correction(run: Run, sketch: Sketch, earlier: Earlier) -> Prior | None:
    """CL-SGD on r in μ = q·exp(−r), where q is the mixture."""
    if not uses_proposal(run.config):
        raise UserError("A correction is fitted on draws from its mixture. For other grids, use recipe=warm_start.")
    torch.manual_seed(run.config.seed)
    prior = CorrectedPrior(_needed(earlier, "mixture"), run.config.correction.widths)
    if not (module := _fit_on_grids(run, sketch, prior, earlier)):
        return None
    gain = run.validator.quick_gain if run.validator.has_data else None
    return module.select_correction_weight(gain) if run.config.fallback else prior


@reads(
    *_ESTIMATOR,
    *("synthesis.side", "synthesis.every", "synthesis.frequencies"),
    defaults={
        "algorithm": "unbiased",
        "frequencies": "windowed",
        "trainer.max_steps": "${synthesis.steps}",
        "optimizer.learning_rate": "${synthesis.learning_rate}",
    },
)
def synthesis(run: Run, sketch: Sketch, earlier: Earlier) -> Tensor | None:
    """CL-SGD on the samples of one image or trace, whose windows are the grid."""
    config = run.config
    model = Pixels(sketch, config.synthesis.side, config.synthesis.every, config.seed)
    grids = SketchDataModule(sketch, frequencies=section_of(config, schema.Synthesis).frequencies, seed=config.seed)
    has_run = run.fit(estimator(config, model), config.trainer.max_steps, grids, points=None)
    return model.image.detach().cpu() if has_run else None


@reads(
    *_ESTIMATOR,
    "batch.points",
    "autoregressive",
    defaults={
        "algorithm": "unbiased",
        "batch.points": 512,
        "optimizer.learning_rate": 0.01,
        "optimizer.matrix_rate": 0.02,
    },
)
def autoregressive(run: Run, sketch: Sketch, earlier: Earlier) -> Prior | None:
    """CL-SGD on a table's prior, which draws its own grid, against the products in the sketch."""
    if sketch.products is None:
        return None
    prior = _table_prior(run, sketch.products.columns, sketch.products.pair_tables)
    grids = ProductsDataModule(sketch, run.config.batch.points, run.config.seed)
    module = estimator(run.config, Conditionals(prior, sketch))
    return prior if run.fit(module, run.config.trainer.max_steps, grids, points=None) else None


# Mixtures, and the networks that are taught them


@reads("mixture")
def mixture(run: Run, sketch: Sketch, earlier: Earlier) -> Prior | None:
    """A Gaussian mixture, whose sketch has a closed form."""
    settings = section_of(run.config, schema.Mixture)
    module: MixtureFit | ParticleFit
    if settings.components == schema.CROSS_VALIDATED:
        module = ParticleFit(sketch, settings.frequencies, settings.learning_rate, run.config.seed)
    else:
        module = MixtureFit(sketch, **_arguments(run, settings))
    has_run = run.fit(module, settings.steps, points=settings.frequencies)
    return module.to_prior(sigma_range(run)) if has_run else None


@reads("mixture")
def proposal(run: Run, sketch: Sketch, earlier: Earlier) -> Prior | None:
    """The mixture, if CL-SGD is to draw its grids from it."""
    return mixture(run, sketch, earlier) if uses_proposal(run.config) else None


@reads("mixture")
def rival_mixture(run: Run, sketch: Sketch, earlier: Earlier) -> Prior | None:
    """The mixture of a table, where it may win: on few rows, or on a few measurements alone. It learns no gap."""
    if (products := sketch.products) is None:
        return mixture(run, sketch, earlier)
    is_continuous = len(products.columns) <= _FEW_COLUMNS and all(
        not x.is_words and np.count_nonzero(x.counts) > MOST_VALUES for x in products.columns
    )
    may_win = products.count < (_LARGE_TABLE if is_continuous else _SMALL_TABLE) and run.config.fallback
    is_exact = products.noise is None and not sketch.parts  # or else its Fourier moments are poor
    has_gaps = sum(column.shares[-1] for column in products.columns) > 0.05
    return mixture(run, sketch, earlier) if may_win and is_exact and not has_gaps else None


# A network that denoises well loses more to the noise of larger steps of CL-SGD than it gains.
@reads("warm_start", *_NETWORK, defaults={"optimizer.learning_rate": 5e-6})
def warm_start(run: Run, sketch: Sketch, earlier: Earlier) -> Prior | None:
    """A network that is taught the mixture, by score matching."""
    settings = section_of(run.config, schema.WarmStart)
    teacher = _needed(earlier, "mixture")
    module = WarmStart(network_prior(run, sketch), teacher, **_arguments(run, settings))
    if not run.fit(module, settings.steps, points=settings.points):
        return None
    return module.prior if run.config.trainer.get("max_steps") else _taught(module.prior, teacher)


@reads("distillation", *_NETWORK)
def distillation(run: Run, sketch: Sketch, earlier: Earlier) -> Prior | None:
    """A network that is taught the corrected mixture. It could denoise no row of a table with words or heavy tails."""
    if not sketch.layout.is_linear or sketch.layout.words:
        return None
    settings = section_of(run.config, schema.Distillation)
    teacher = copy.deepcopy(_needed(earlier, "clsgd"))
    module = Distillation(network_prior(run, sketch), teacher, **_arguments(run, settings))
    return _taught(module.prior, teacher) if run.fit(module, settings.steps, points=settings.points) else None


# Priors of signals at hand: synthesised ones, or the raw data


@reads("score_matching", *_NETWORK, "trainer.precision", defaults={"network": "convolutional"})
def score_matching(run: Run, sketch: Sketch | None, earlier: Earlier) -> Prior | None:
    """A convolutional prior that learns to denoise the synthesised signal, or without a sketch the data itself."""
    settings = section_of(run.config, schema.ScoreMatching)
    prior = convolutional_prior(run)
    if sketch is not None:
        prior.image = _needed(earlier, "synthesis")
    signals = run.data.raw_signals() if sketch is None else [prior.image]
    arguments = _arguments(run, settings, "real_noise", "pretrained", "caution")
    # Fast learning forgets the start. That pays only on pure line art, and only from a sketch without noise.
    is_private = sketch is not None and sketch.guarantee is not None
    may_slow = "start" in prior.notes and settings.caution != 1
    if may_slow and (is_private or is_partly_shaded([x.numpy() for x in evenly(signals)])):
        for name in ("learning_rate", "matrix_rate"):
            arguments[name] = arguments[name] and settings.caution * arguments[name]
    # Autocast holds for one thread, and a user's network may have state that threads would race for.
    may_divide = type(prior.network) is ConvolutionalNetwork and str(run.config.trainer.precision).startswith("32")
    points = None if may_divide and settings.crop_side**2 <= SMALL_STEP else settings.crops * settings.crop_side**2
    module = ScoreMatching(prior, signals, periodic=sketch is not None, **arguments)
    return prior if run.fit(module, settings.steps, points=points) else None


@reads(
    *("autoregressive", "batch.points", "optimizer.learning_rate", "trainer.max_steps"),
    defaults={"trainer.max_steps": 2000},
)
def likelihood(run: Run, sketch: None, earlier: Earlier) -> Prior | None:
    """A table's autoregressive prior, fitted to the raw rows by maximum likelihood."""
    config = run.config
    rows = run.data.raw_signals()[0].numpy()
    columns = tuple(Column.of(marginal, len(rows)) for marginal in run.data.layout.marginals)
    points = section_of(config, schema.Batch).points
    module = RowLikelihood(_table_prior(run, columns), rows, points, config.optimizer.learning_rate, config.seed)
    return module.best_prior() if run.fit(module, config.trainer.max_steps, points=points * len(columns)) else None


# A stage that the user has written


def stage_function(name: str, node: DictConfig) -> Any:
    """Returns the function of an entry under `stages`, whose `_target_` is such a function or a subclass of `Stage`."""
    if not name.isidentifier() or name in ("sketch", "train"):
        raise UserError(f"A stage cannot be named {name}. Choose a plain word other than sketch or train.")
    target = class_of(node)
    if not (inspect.isclass(target) and issubclass(target, Stage)):
        refuse_unknown(f"stages.{name}", node, ["_target_"])
        return target
    wanted = set(inspect.signature(target).parameters) - set(node)
    has_own_batches = is_overridden("train_dataloader", target.__new__(target), Stage)
    keys = [*_NETWORK * ("prior" in wanted), *_GRIDS * (not has_own_batches)]
    keys += [*("optimizer", "scheduler") * issubclass(target, CLSGD), *("trainer.precision",) * target.takes_precision]

    @reads(*keys)
    def own_stage(run: Run, sketch: Sketch, earlier: Earlier) -> Prior | None:
        """The constructor gets, by their names, the arguments that the run has and its settings do not give."""
        layout, node = run.data.layout, run.config.stages[name]
        at_hand = {"sketch": sketch, "layout": layout, "dimension": layout.dimension, "seed": run.config.seed}
        at_hand |= {"sigma_range": sigma_range(run)} | copy.deepcopy(dict(earlier))
        if "prior" in wanted:
            at_hand["prior"] = at_hand[list(earlier)[-1]] if earlier else network_prior(run, sketch)
        if issubclass(target, CLSGD):
            at_hand |= {key: run.config.optimizer.get(key) for key in ("learning_rate", "matrix_rate")}
        settings = OmegaConf.masked_copy(node, [str(key) for key in node if key != "steps"])
        module = build(settings, **{key: at_hand[key] for key in wanted & set(at_hand)})
        if issubclass(target, CLSGD):
            module.optimizer_factory, module.scheduler_factory = optimization(run.config)
        grids = None if has_own_batches else _grids(run, sketch, getattr(module, "prior", None), earlier)
        if not run.fit(module, require_count(f"stages.{name}.steps", node.get("steps"), 0), grids):
            return None
        return module.to_prior(sigma_range(run)) if hasattr(module, "to_prior") else module.prior

    return own_stage


def _arguments(run: Run, settings: schema.Section, *others: str) -> dict[str, Any]:
    """Returns a section's settings and the seed, as a constructor takes them: without `steps` and the `others`."""
    own = {key: value for key, value in asdict(settings).items() if key not in ("steps", *others)}
    return own | {"seed": run.config.seed}


def _taught(prior: Any, teacher: Prior) -> Prior:
    """A network of points keeps the density that it was taught, since it has not learned the mass of each mode."""
    if kind_of(prior.layout).has_own_units:
        prior.teacher = teacher
    return prior


def _needed(earlier: Earlier, name: str) -> Any:
    if name not in earlier:
        raise UserError(f"This recipe needs a stage named {name} with some steps, before the stages that build on it.")
    return earlier[name]


def _table_prior(run: Run, columns: tuple[Column, ...], tables: Any = None) -> AutoregressivePrior:
    torch.manual_seed(run.config.seed)
    return AutoregressivePrior(run.data.layout, columns, run.config.autoregressive.width, tables)
