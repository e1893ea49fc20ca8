"""The options that `denoise`, `restore` and `evaluate` share."""

import argparse
import pkgutil

import torch

from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.priors.file import load_prior
from clsgd_lightning.priors.prior import Prior


def prior_from(arguments: argparse.Namespace) -> Prior:
    try:
        network_class = pkgutil.resolve_name(arguments.network) if arguments.network else None
    except (ImportError, AttributeError, ValueError) as error:
        raise UserError(f"Cannot import --network {arguments.network}: {error}. Put it on PYTHONPATH.") from error
    return load_prior(arguments.prior, network_class).to(device_from(arguments))


def device_from(arguments: argparse.Namespace) -> torch.device:
    try:
        torch.empty(0).to(arguments.device)
    except (RuntimeError, AssertionError) as error:
        raise UserError(f"--device {arguments.device} is not available here. Use --device cpu.") from error
    return torch.device(arguments.device)


def sigma_from(arguments: argparse.Namespace) -> float | None:
    return None if arguments.sigma is None else require_positive("--sigma", arguments.sigma, allow_zero=True)
