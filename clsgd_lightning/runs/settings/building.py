"""Objects from a job's settings."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning_fabric.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig, ListConfig, OmegaConf

from clsgd_lightning import schema
from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.evaluation.validation import Validator
from clsgd_lightning.priors.autoregressive import AutoregressivePrior
from clsgd_lightning.priors.convolutional import STARTS, ConvolutionalPrior
from clsgd_lightning.priors.file import load_prior
from clsgd_lightning.priors.gauge import Traits
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.networks import ConditionalNetwork, ReluNetwork
from clsgd_lightning.priors.prior import Estimator, Prior, SigmaRange, checked_range
from clsgd_lightning.restoration.kind import kind_of
from clsgd_lightning.restoration.vectors import check_method
from clsgd_lightning.runs.settings.unknown_keys import refuse_unknown, refuse_unknown_arguments
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import Sketch

RATES = ("learning_rate", "matrix_rate")
Checked = TypeVar("Checked", bound=schema.Section)


def target_of(node: DictConfig) -> Any:
    if not isinstance(node, DictConfig) or not node.get("_target_"):
        raise UserError(f"The settings {node} need a _target_: the class to build.")
    try:
        return instantiate({"_target_": node._target_, "_partial_": True}).func
    except InstantiationException as error:
        raise UserError(f"Cannot import {node._target_}. Install its package, or put it on PYTHONPATH.") from error


def build(node: DictConfig, *arguments: Any, **more: Any) -> Any:
    """`instantiate`, with errors that a user can read."""
    target = target_of(node)
    refuse_unknown_arguments(node._get_full_key("") or node._target_, node, target)
    try:
        return instantiate(node, _partial_=True, _convert_="all")(*arguments, **more)
    except UserError:
        raise
    except (InstantiationException, TypeError, ValueError, MisconfigurationException) as error:
        raise UserError(f"The settings of {node._target_} do not fit it: {error}") from error


def section_of(config: DictConfig, section: type[Checked]) -> Checked:
    """That section of the settings, checked."""
    values: Any = OmegaConf.to_container(config[section.key], resolve=True)
    return section(**{entry.name: values[entry.name] for entry in fields(section)})


def built_value(section: DictConfig, key: Any) -> Any:
    """A plain value, or the objects that it names by `_target_`."""
    value = section[key]
    if isinstance(value, ListConfig):
        return [build(item) if isinstance(item, DictConfig) else item for item in value]
    if isinstance(value, DictConfig):
        return build(value) if "_target_" in value else OmegaConf.to_container(value)
    return value


def optimization(config: DictConfig) -> tuple[Callable[..., Any] | None, Callable[..., Any] | None]:
    """The functions that make CL-SGD's optimiser and its scheduler. None stands for the built-in one."""
    settings = config.optimizer
    scheduler = partial(build, config.scheduler) if config.scheduler else None
    if "_target_" not in settings:
        refuse_unknown("optimizer", settings, [*RATES, "_target_"])
        return None, scheduler
    own = OmegaConf.masked_copy(settings, [str(key) for key in settings if key not in RATES])
    refuse_unknown_arguments("optimizer", own, target_of(own))
    return partial(build, own, lr=own.get("lr", settings.learning_rate)), scheduler


def evaluation_sigmas(config: DictConfig, layout: Layout) -> list[float]:
    """The noise levels to score at, in the signal's own units."""
    given = config.evaluation.sigmas
    if given is None:
        return [0.15 * layout.typical_unit, 0.2 * layout.typical_unit]
    sigmas = [
        require_positive("evaluation.sigmas", sigma) for sigma in (given if isinstance(given, ListConfig) else [given])
    ]
    if not sigmas:
        raise UserError("evaluation.sigmas must list at least one σ.")
    if kind_of(layout).has_full_scale and max(sigmas) >= 1:
        raise UserError(f"evaluation.sigmas are fractions of full scale: did you mean {max(sigmas):g}/255?")
    return sigmas


def sigma_range(config: DictConfig, layout: Layout) -> SigmaRange:
    """The noise levels to train for, in the units of the vectors."""
    sigmas = evaluation_sigmas(config, layout)
    given = config.prior.sigma_range
    low, high = (
        (min(sigmas) / 3, 2 * max(sigmas))
        if given is None
        else checked_range(list(given) if isinstance(given, ListConfig) else given)
    )
    return low / layout.typical_unit, high / layout.typical_unit


def estimator(config: DictConfig, prior: Prior) -> Estimator:
    settings = section_of(config, schema.Denoiser)
    method = settings.method
    knows_noise = prior.sigma_range is not None and not prior.draws_own_grid
    if isinstance(prior, AutoregressivePrior) or (not isinstance(prior, NetworkPrior) and knows_noise):
        method = "posterior"  # a mixture's posterior mean is exact, and a convolutional prior has no other estimate
    elif not isinstance(prior, NetworkPrior) and type(prior).draw is Prior.draw:
        method = "variational"
    check_method(prior, method)
    fixed = () if settings.strength in (None, "tuned") else ((1.0, settings.strength),)
    return Estimator(method, fixed, bool(settings.whiten_bands), settings.quality)


def _network(config: DictConfig, *arguments: Any, **more: Any) -> Any:
    torch.manual_seed(schema.checked_seed(config.seed))
    network = build(config.network, *arguments, **more)
    if not hasattr(network, "arguments"):
        settings = OmegaConf.to_container(config.network, resolve=True)
        assert isinstance(settings, dict)
        network.arguments = {key: value for key, value in settings.items() if key != "_target_"} | more
    return network


def network_prior(config: DictConfig, sketch: Sketch) -> Prior:
    """R = ‖f‖² for a network f. If the `network` group names a whole `Prior`, it gets the arguments that it names."""
    target = target_of(config.network)
    if getattr(target, "convolutional", False):
        raise UserError("A convolutional network is for recipe=synthesis or recipe=direct.")
    if inspect.isclass(target) and issubclass(target, Prior):
        at_hand = {"layout": sketch.layout, "sigma_range": sigma_range(config, sketch.layout)}
        at_hand |= {"dimension": sketch.dimension, "mean": sketch.mean.float(), "covariance": sketch.covariance}
        wanted = set(inspect.signature(target.__init__).parameters) - set(config.network)
        torch.manual_seed(schema.checked_seed(config.seed))
        return build(config.network, **{name: value for name, value in at_hand.items() if name in wanted})
    return NetworkPrior.for_sketch(_network(config, sketch.dimension), sketch, sigma_range(config, sketch.layout))


def convolutional_prior(config: DictConfig, layout: Layout) -> ConvolutionalPrior:
    if target_of(config.network) in (ConditionalNetwork, ReluNetwork):
        raise UserError(f"recipe={config.recipe} needs network=convolutional, or such a network of your own.")
    layout = layout if layout.cut.is_convolutional else Layout("pixels", layout.size)
    real_noise = bool(config.score_matching.real_noise) and layout.signal == "images"
    facts = {"channels": layout.channels, "axes": layout.cut.axes, "traits": len(Traits._fields) * real_noise}
    wanted = inspect.signature(target_of(config.network)).parameters
    network = _network(
        config, **{name: fact for name, fact in facts.items() if name in wanted and name not in config.network}
    )
    prior = ConvolutionalPrior(network, layout, sigma_range(config, layout), knows_real_noise=real_noise)
    if config.score_matching.pretrained and real_noise:
        start = load_prior(STARTS[layout.channels])
        if start.describe() == prior.describe():
            prior.load_state_dict(start.state_dict())
            prior.notes["start"] = "a packaged network, which has seen photographs"
    return prior


def is_autoregressive(config: DictConfig) -> bool:
    return config.recipe == "autoregressive" or "likelihood" in config.stages


def validator(config: DictConfig, validation: list[Example], noisy: list[np.ndarray], sigma: float) -> Validator:
    sigmas_for = partial(evaluation_sigmas, config)
    strength = config.denoiser.strength
    settings = strength, config.fallback, is_autoregressive(config)
    return Validator(validation, noisy, sigma, sigmas_for, partial(estimator, config), *settings)
