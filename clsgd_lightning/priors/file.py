"""Prior files. A file names its network's class, but never causes an import."""

from dataclasses import asdict
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.container import read_file, reporting_damage, require_shapes, write_file
from clsgd_lightning.priors.convolutional import ConvolutionalNetwork, ConvolutionalPrior
from clsgd_lightning.priors.corrected import CorrectedPrior
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.networks import ConditionalNetwork, ReluNetwork, checked_widths
from clsgd_lightning.priors.prior import Estimator, Prior
from clsgd_lightning.signals.layout import Layout

DEFAULT_PRIOR = Path(__file__).with_name("default.safetensors")
_BUILT_IN: dict[str, type[nn.Module]] = {
    "relu": ReluNetwork,
    "conditional": ConditionalNetwork,
    "convolutional": ConvolutionalNetwork,
}


def save_prior(prior: Prior, path: str | Path) -> None:
    """Writes a prior, atomically.

    Parameters
    ----------
    prior
        Any of the kinds on this page.
    path
        A .safetensors file.

    Examples
    --------
    >>> save_prior(load_prior(), "prior.safetensors")
    >>> load_prior("prior.safetensors").layout.size
    7
    """
    write_file(path, "prior", prior.state_dict(), describe_prior(prior))


def describe_prior(prior: Prior) -> dict[str, Any]:
    """With its `state_dict`, all that `prior_from` needs."""
    description: dict[str, Any] = {
        "model": "mixture",
        "layout": prior.layout.as_dict(),
        "sigma_range": prior.sigma_range,
        "estimator": asdict(prior.estimator),
        "notes": prior.notes,
    }
    if isinstance(prior, NetworkPrior | ConvolutionalPrior):
        kind = type(prior.network)
        names = {built_in: name for name, built_in in _BUILT_IN.items()}
        description["model"] = names.get(kind, f"{kind.__module__}.{kind.__qualname__}")
        description["arguments"] = getattr(prior.network, "arguments", {})
    elif isinstance(prior, CorrectedPrior):
        description |= {"model": "corrected", "arguments": {"widths": prior.widths}}
    if isinstance(prior, NetworkPrior) and prior.teacher is not None:
        description["teacher"] = describe_prior(prior.teacher)
    return description


def load_prior(path: str | Path | None = None, network_class: type[nn.Module] | None = None) -> Prior:
    """Opens a prior of any released version. A file never causes an import, and nothing is unpickled.

    Parameters
    ----------
    path
        A .safetensors file. None is the packaged prior.
    network_class
        The class of the network, if it is a user's own.

    Returns
    -------
    Prior
        On the CPU.

    Examples
    --------
    >>> print(load_prior().layout)
    7×7 image patches
    """
    path = DEFAULT_PRIOR if path is None else path
    tensors, description = read_file(path, "prior")
    return prior_from(tensors, description, path, network_class)


def prior_from(
    tensors: dict[str, Tensor], description: dict[str, Any], path: str | Path, network_class: type[nn.Module] | None
) -> Prior:
    """`path` is what error messages call it."""
    model = str(description.get("model"))
    if "." in model and network_class is None:
        raise UserError(
            f"{path} uses the network class {model}. If you trust that code, pass it: "
            f"--network {model}, or load_prior(path, network_class=…)."
        )
    with reporting_damage(path):
        layout = Layout(**description["layout"])
        teachers = {name.removeprefix("teacher."): x for name, x in tensors.items() if name.startswith("teacher.")}
        tensors = {name: x for name, x in tensors.items() if not name.startswith("teacher.")}
        if model == "mixture":
            prior: Prior = _mixture(tensors, layout, description)
        elif model == "corrected":
            prior = _corrected(tensors, layout, description)
        else:
            kind = network_class if network_class and "." in model else _BUILT_IN[model]
            reader = _convolutional if "image" in tensors else _network_prior
            prior = reader(tensors, layout, description, kind)
        if teachers or "teacher" in description:
            prior.teacher = prior_from(teachers, description["teacher"], path, None)
        prior.estimator = Estimator(**description["estimator"])
        prior.notes = {str(key): str(value) for key, value in description["notes"].items()}
        return prior.eval()


@cache
def default_prior() -> Prior:
    return load_prior()


def _mixture(tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any]) -> MixturePrior:
    k, s = tensors["weights"].shape
    d = layout.dimension
    require_shapes(
        tensors, {"weights": (k, s), "scales": (k, s), "means": (k, d), "axes": (k, d, d), "variances": (k, d)}
    )
    if min(tensors[name].min().item() for name in ("weights", "scales", "variances")) <= 0:
        raise ValueError("its weights, scales and variances are not all positive")
    if description["sigma_range"] is None:
        raise ValueError("it has no range of σ")
    return MixturePrior(layout, description["sigma_range"], **{name: value.float() for name, value in tensors.items()})


def _require_room(dimension: int, arguments: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """So that absurd widths allocate nothing. Building on the meta device would cost a second of imports."""
    widths = [dimension, *checked_widths(arguments.get("widths", [1])), int(arguments.get("outputs", 1))]
    if sum(inputs * outputs for inputs, outputs in pairwise(widths)) > sum(map(torch.numel, tensors.values())):
        raise ValueError("its tensors are too small for its widths")


def _corrected(tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any]) -> CorrectedPrior:
    own = {name.removeprefix("mixture."): value for name, value in tensors.items() if name.startswith("mixture.")}
    mixture = _mixture(own, layout, description)
    _require_room(layout.dimension, description["arguments"], tensors)
    with torch.random.fork_rng(devices=[]):
        prior = CorrectedPrior(mixture, **description["arguments"])
    require_shapes(tensors, {name: tuple(value.shape) for name, value in prior.state_dict().items()})
    prior.load_state_dict({name: value.float() for name, value in tensors.items()}, assign=True)
    return prior


def _network_prior(
    tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any], kind: type[nn.Module]
) -> NetworkPrior:
    def build() -> NetworkPrior:
        network: Any = kind(layout.dimension, **description["arguments"])
        network.arguments = description["arguments"]
        return NetworkPrior(network, layout, description["sigma_range"])

    if kind in _BUILT_IN.values():
        _require_room(layout.dimension, description["arguments"], tensors)
    with torch.random.fork_rng(devices=[]):
        prior = build()
    if kind in _BUILT_IN.values():
        require_shapes(tensors, {name: tuple(value.shape) for name, value in prior.state_dict().items()})
    prior.load_state_dict(tensors)
    if prior.deviation <= 0:
        raise ValueError("its scale is not positive")
    return prior


def _convolutional(
    tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any], kind: type[nn.Module]
) -> ConvolutionalPrior:
    if layout.kind != "pixels" or tensors["image"].ndim != 2 or description["sigma_range"] is None:
        raise ValueError("it is not a convolutional prior of images")
    if kind is ConvolutionalNetwork:
        _require_room(1, description["arguments"], tensors)
    with torch.random.fork_rng(devices=[]):
        network: Any = kind(**description["arguments"])
    network.arguments = description["arguments"]
    prior = ConvolutionalPrior(network, layout, description["sigma_range"], tensors["image"].float())
    if kind is ConvolutionalNetwork:
        require_shapes(tensors, {name: tuple(value.shape) for name, value in prior.state_dict().items()})
    prior.load_state_dict(tensors)
    return prior
