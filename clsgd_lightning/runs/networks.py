"""The untrained prior that the `network` group names, and the noise levels that it is trained for and scored at."""

import inspect
from typing import Any

import torch
from omegaconf import ListConfig

from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.priors.file import starting_prior
from clsgd_lightning.priors.gauge import Traits
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.networks import ConditionalNetwork, ReluNetwork
from clsgd_lightning.priors.prior import Prior, SigmaRange, checked_range
from clsgd_lightning.runs.building import build, class_of
from clsgd_lightning.runs.conf import plain
from clsgd_lightning.runs.run import Run
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import Sketch


def evaluation_sigmas(run: Run) -> list[float]:
    """Returns the noise levels to score at, in the signal's own units."""
    given, layout = run.config.evaluation.sigmas, run.data.layout
    if given is None:
        return [0.15 * layout.typical_unit, 0.2 * layout.typical_unit]
    listed = given if isinstance(given, ListConfig) else [given]
    sigmas = [require_positive("evaluation.sigmas", sigma) for sigma in listed]
    if not sigmas:
        raise UserError("evaluation.sigmas must list at least one σ.")
    if kind_of(layout).has_full_scale and max(sigmas) >= 1:
        raise UserError(f"evaluation.sigmas are fractions of full scale: did you mean {max(sigmas):g}/255?")
    return sigmas


def sigma_range(run: Run) -> SigmaRange:
    """Returns the range of noise levels to train for, in the units of the vectors."""
    sigmas = evaluation_sigmas(run)
    given = plain(run.config.prior)["sigma_range"]
    low, high = (min(sigmas) / 3, 2 * max(sigmas)) if given is None else checked_range(given)
    return low / run.data.layout.typical_unit, high / run.data.layout.typical_unit


def _built(run: Run, *arguments: Any, **at_hand: Any) -> Any:
    """Builds the seeded network. It gets those of the values `at_hand` that it names, and its settings do not."""
    node = run.config.network
    wanted = set(inspect.signature(class_of(node).__init__).parameters) - set(node)
    more = {name: value for name, value in at_hand.items() if name in wanted}
    torch.manual_seed(run.config.seed)
    network = build(node, *arguments, **more)
    if not isinstance(network, Prior) and not hasattr(network, "arguments"):
        network.arguments = {key: value for key, value in plain(node).items() if key != "_target_"} | more
    return network


def network_prior(run: Run, sketch: Sketch) -> Any:
    """Returns the prior R = ‖f‖² of the network f, or the whole `Prior` if the group names one."""
    target = class_of(run.config.network)
    if getattr(target, "convolutional", False):
        raise UserError("A convolutional network is for recipe=synthesis or recipe=direct.")
    if inspect.isclass(target) and issubclass(target, Prior):
        moments = {"dimension": sketch.dimension, "mean": sketch.mean.float(), "covariance": sketch.covariance}
        return _built(run, layout=sketch.layout, sigma_range=sigma_range(run), **moments)
    prior = NetworkPrior.for_sketch(_built(run, sketch.dimension), sketch, sigma_range(run))
    prior.denoising_method(run.config.denoiser.method)  # which refuses a method that cannot work
    return prior


def convolutional_prior(run: Run) -> ConvolutionalPrior:
    """Returns the prior of a convolutional network, with the weights of a packaged one if that has the same sizes."""
    config = run.config
    if class_of(config.network) in (ConditionalNetwork, ReluNetwork):
        raise UserError(f"recipe={config.recipe} needs a convolutional network. recipe=paper reads this one.")
    layout = run.data.layout if kind_of(run.data.layout).is_convolutional else Layout("pixels", run.data.layout.size)
    axes = kind_of(layout).axes
    real_noise = bool(config.score_matching.real_noise) and axes == 2
    network = _built(run, channels=layout.channels, axes=axes, traits=len(Traits._fields) * real_noise)
    prior = ConvolutionalPrior(network, layout, sigma_range(run), knows_real_noise=real_noise)
    prior.denoising_method(config.denoiser.method)  # which refuses a method that cannot work
    if config.score_matching.pretrained and real_noise:
        start = starting_prior(layout.channels)
        if start.describe() == prior.describe():
            prior.load_state_dict(start.state_dict())
            prior.notes["start"] = "a packaged network, which has seen photographs"
    return prior
