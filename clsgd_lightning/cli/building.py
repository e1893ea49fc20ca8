"""Objects from a job's settings."""

from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, ListConfig, OmegaConf

from clsgd_lightning.errors import UserError, require_choice, require_count, require_positive
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.prior import Estimator, Prior, SigmaRange, checked_range
from clsgd_lightning.restoration.vectors import MAX_QUADRATURE_DIMENSION, check_method
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import Sketch


def build(node: DictConfig, *arguments: Any, **more: Any) -> Any:
    """`instantiate`, with errors that a user can read."""
    try:
        return instantiate(node, _partial_=True, _convert_="all")(*arguments, **more)
    except InstantiationException as error:
        raise UserError(f"Cannot import {node._target_}. Install its package, or put it on PYTHONPATH.") from error
    except TypeError as error:
        raise UserError(f"The settings of {node._target_} do not fit it: {error}") from error


def evaluation_sigmas(config: DictConfig, layout: Layout) -> list[float]:
    """In the signal's own units."""
    given = config.evaluation.sigmas
    if given is None:
        return [0.15 * layout.unit, 0.2 * layout.unit]
    sigmas = [
        require_positive("evaluation.sigmas", sigma) for sigma in (given if isinstance(given, ListConfig) else [given])
    ]
    if not sigmas:
        raise UserError("evaluation.sigmas must list at least one σ.")
    if layout.signal != "points" and max(sigmas) >= 1:
        raise UserError(f"evaluation.sigmas are fractions of full scale: did you mean {max(sigmas):g}/255?")
    return sigmas


def sigma_range(config: DictConfig, layout: Layout) -> SigmaRange:
    """In the units of the vectors."""
    sigmas, given = evaluation_sigmas(config, layout), config.prior.sigma_range
    low, high = (
        (min(sigmas) / 3, 2 * max(sigmas))
        if given is None
        else checked_range(list(given) if isinstance(given, ListConfig) else given)
    )
    return low / layout.unit, high / layout.unit


def estimator(config: DictConfig, prior: Prior) -> Estimator:
    method = require_choice("denoiser.method", config.denoiser.method, ("auto", "posterior", "variational"))
    if not isinstance(prior, NetworkPrior):
        method = "posterior"  # a mixture's is exact
    elif method == "auto":
        tractable = prior.sigma_range is not None or prior.layout.dimension <= MAX_QUADRATURE_DIMENSION
        method = "posterior" if tractable else "variational"
    check_method(prior, method)
    strength = config.denoiser.strength
    fixed = () if strength in (None, "tuned") else ((1.0, require_positive("denoiser.strength", strength)),)
    return Estimator(method, fixed, bool(config.denoiser.whiten_bands), config.denoiser.quality)


def network_prior(config: DictConfig, sketch: Sketch) -> NetworkPrior:
    torch.manual_seed(require_count("seed", config.seed, 0, 2**63 - 1))
    network = build(config.network, sketch.dimension)
    if not hasattr(network, "arguments"):
        settings = OmegaConf.to_container(config.network)
        assert isinstance(settings, dict)
        network.arguments = {key: value for key, value in settings.items() if key != "_target_"}
    return NetworkPrior.for_sketch(network, sketch, sigma_range(config, sketch.layout))
