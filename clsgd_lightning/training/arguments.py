"""A stage's constructor arguments as tensors and plain values, so that a checkpoint opens without them or a pickle."""

import json
from collections.abc import Mapping
from typing import Any, TypeVar

from torch import nn

from clsgd_lightning.priors.file import describe_prior, prior_from
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.sketching.sketch import Sketch, sketch_from

_MODELS: dict[str, type] = {}
Stored = TypeVar("Stored", bound=type)


def stored_by_arguments(model_class: Stored) -> Stored:
    """Marks a model that a checkpoint can build again, from the `arguments` attribute of its instances."""
    _MODELS[model_class.__name__] = model_class
    return model_class


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def stored_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Anything but a prior, a sketch, a marked model or a plain value is left out, as raw images must be."""
    stored: dict[str, Any] = {}
    for name, value in arguments.items():
        if isinstance(value, Prior):
            stored[name] = {"prior": json.dumps(describe_prior(value)), "tensors": dict(value.state_dict())}
        elif isinstance(value, Sketch):
            stored[name] = {"sketch": json.dumps(value.description()), "tensors": value.tensors()}
        elif type(value) in _MODELS.values():
            stored[name] = {"model": type(value).__name__, "arguments": stored_arguments(value.arguments)}
        elif _is_plain(value):
            stored[name] = value
    return stored


def restored_argument(stored: Any, path: str, network_class: type[nn.Module] | None) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "model" in stored:
        arguments = {name: restored_argument(value, path, None) for name, value in stored["arguments"].items()}
        return _MODELS[stored["model"].rpartition(".")[2]](**arguments)  # release 5 stored its module too
    if "prior" in stored:
        return prior_from(stored["tensors"], json.loads(stored["prior"]), path, network_class)
    return sketch_from(stored["tensors"], json.loads(stored["sketch"]), path)
