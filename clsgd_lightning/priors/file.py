"""Prior files. A file names its network's class, but never causes an import."""

import copy
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.container import read_file, reporting_damage, write_file
from clsgd_lightning.priors.autoregressive import AutoregressivePrior
from clsgd_lightning.priors.convolutional import STARTS, ConvolutionalPrior
from clsgd_lightning.priors.corrected import CorrectedPrior
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.prior import Estimator, Prior, dotted_name
from clsgd_lightning.signals.layout import Layout

DEFAULT_PRIOR = Path(__file__).with_name("default.safetensors")
# How files name the priors of the package. Any other name is that of a network.
_MODELS: dict[str, type[Prior]] = {
    "mixture": MixturePrior,
    "corrected": CorrectedPrior,
    "autoregressive": AutoregressivePrior,
}
_OWN = "own"


def save_prior(prior: Prior, path: str | Path) -> None:
    """Writes a prior, atomically.

    Parameters
    ----------
    prior
        Any of the kinds on this page, or a subclass of your own.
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
        "layout": prior.layout.as_dict(),
        "sigma_range": prior.sigma_range,
        "estimator": asdict(prior.estimator),
        "notes": prior.notes,
    }
    if type(prior) not in (*_MODELS.values(), NetworkPrior, ConvolutionalPrior):
        description["class"] = dotted_name(type(prior))
    if (teacher := getattr(prior, "teacher", None)) is not None:
        description["teacher"] = describe_prior(teacher)
    return {"model": _OWN} | description | prior.describe()


def load_prior(path: str | Path | None = None, network_class: type[nn.Module] | None = None) -> Prior:
    """Opens a prior of any released version. A file never causes an import, and nothing is unpickled.

    Parameters
    ----------
    path
        A .safetensors file. None is the packaged prior.
    network_class
        The class of the network, if it is a user's own. A user's subclass of `Prior` only has to be imported.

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
    own_class = _imported_class(str(description["class"]), path) if "class" in description else None
    with reporting_damage(path):
        layout = Layout(**description["layout"])
        teachers = {name.removeprefix("teacher."): x for name, x in tensors.items() if name.startswith("teacher.")}
        tensors = {name: x for name, x in tensors.items() if not name.startswith("teacher.")}
        kind = own_class or _MODELS.get(model) or (ConvolutionalPrior if "image" in tensors else NetworkPrior)
        with torch.random.fork_rng(devices=[]):
            prior = kind.restored(tensors, layout, description, network_class if "." in model else None)
        if teachers or "teacher" in description:
            prior.teacher = prior_from(teachers, description["teacher"], path, None)
        prior.estimator = Estimator(**description["estimator"])
        prior.notes = {str(key): str(value) for key, value in description["notes"].items()}
        return prior.eval()


@cache
def default_prior() -> Prior:
    return load_prior()


@cache
def starting_prior(channels: int, device: str | torch.device = "cpu") -> Prior:
    """Returns the packaged network for grey images or for colours. Training starts from it."""
    with torch.inference_mode(False):
        return load_prior(STARTS[channels]).to(device)


def is_packaged(prior: Prior) -> bool:
    """Also of a copy, on any device."""
    own, usual = prior.state_dict(), default_prior().state_dict()
    return own.keys() == usual.keys() and all(torch.equal(own[name].cpu(), usual[name].cpu()) for name in own)


@cache
def packaged_on(device: torch.device) -> Prior:
    return default_prior() if default_prior().device == device else copy.deepcopy(default_prior()).to(device)


def prior_beside(signal: Any, prior: Prior | None) -> Prior:
    """The prior, or the packaged one. If the signal is on an accelerator and the prior is not, a copy of it there."""
    if not isinstance(signal, Tensor) or signal.is_cpu:
        return default_prior() if prior is None else prior
    if prior is None:
        return packaged_on(signal.device)
    return copy.deepcopy(prior).to(signal.device) if prior.device == torch.device("cpu") else prior


def _imported_class(name: str, path: str | Path) -> type[Prior]:
    if name not in Prior.subclasses:
        raise UserError(
            f"{path} is a prior of the class {name}. If you trust that code, import it first, or pass --network {name}."
        )
    return Prior.subclasses[name]
