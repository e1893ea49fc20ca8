"""Compressive learning of priors: sketch a dataset, train on the sketch alone, restore signals."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from clsgd_lightning.moved import keep_old_names

if TYPE_CHECKING:
    from clsgd_lightning.errors import UserError
    from clsgd_lightning.noise.collection import estimate_noise
    from clsgd_lightning.noise.model import load_noise
    from clsgd_lightning.priors.file import load_prior, save_prior
    from clsgd_lightning.restoration.denoising import denoise
    from clsgd_lightning.restoration.inverse.images import restore
    from clsgd_lightning.runs.launch import train
    from clsgd_lightning.sketching.sketch import Sketch, load_sketch, merge
    from clsgd_lightning.sketching.streaming import sketch_dataset

__all__ = [
    "Sketch",
    "UserError",
    "denoise",
    "estimate_noise",
    "load_noise",
    "load_prior",
    "load_sketch",
    "merge",
    "restore",
    "save_prior",
    "sketch_dataset",
    "train",
]

# Loaded on first use, so that `clsgd --help` does not wait for torch.
_MODULES = {
    "Sketch": "sketching.sketch",
    "UserError": "errors",
    "denoise": "restoration.denoising",
    "estimate_noise": "noise.collection",
    "load_noise": "noise.model",
    "load_prior": "priors.file",
    "load_sketch": "sketching.sketch",
    "merge": "sketching.sketch",
    "restore": "restoration.inverse.images",
    "save_prior": "priors.file",
    "sketch_dataset": "sketching.streaming",
    "train": "runs.launch",
}
keep_old_names()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
