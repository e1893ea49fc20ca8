"""`trainer.accelerator` and `trainer.devices`, spelled as in Lightning → torch devices."""

from collections.abc import Sequence
from typing import Any

import torch

from clsgd_lightning.errors import UserError, require_choice, require_count


def _kind(accelerator: object) -> tuple[str, int]:
    """The type of device, and how many of them there are."""
    name = require_choice("trainer.accelerator", accelerator, ("cpu", "cuda", "gpu", "mps", "auto"))
    if name in ("cuda", "gpu", "auto") and torch.cuda.is_available():
        return "cuda", torch.cuda.device_count()
    if name in ("mps", "gpu") and torch.backends.mps.is_available():
        return "mps", 1
    if name in ("cpu", "auto"):
        return "cpu", 256
    raise UserError(f"trainer.accelerator={name} needs such a device, and torch sees none. Try trainer=cpu.")


def _indices(devices: object) -> list[int] | None:
    if isinstance(devices, str) and "," in devices:
        devices = [int(word) if word.strip().isdigit() else word for word in devices.split(",") if word.strip()]
    if isinstance(devices, str) or not isinstance(devices, Sequence):
        return None
    indices = [require_count("Each of trainer.devices", index, 0) for index in devices]
    if not indices or len(set(indices)) < len(indices):
        raise UserError(f"trainer.devices must list different devices, not {indices}.")
    return indices


def local_devices(trainer: Any) -> list[torch.device]:
    """One for each rank that this process is to start."""
    kind, available = _kind(trainer.accelerator)
    if (indices := _indices(trainer.devices)) is None:
        every = trainer.devices in ("auto", -1, "-1")
        count = (
            (1 if kind == "cpu" else available) if every else require_count("trainer.devices", trainer.devices, 1, 256)
        )
        indices = list(range(count))
    if max(indices) >= available:
        raise UserError(f"trainer.devices={trainer.devices} needs more than the {available} that torch sees.")
    return [torch.device("cpu") if kind == "cpu" else torch.device(kind, index) for index in indices]


def device_of_rank(trainer: Any, local_rank: int) -> torch.device:
    """Under torchrun or srun, which decide how many ranks there are, whatever `trainer.devices` counts."""
    kind, available = _kind(trainer.accelerator)
    if kind == "cpu":
        return torch.device("cpu")
    indices = _indices(trainer.devices) or list(range(available))
    if available == 1:  # as with srun --gpus-per-task=1, which shows each task its own
        return torch.device(kind, 0)
    if local_rank >= len(indices) or indices[local_rank] >= available:
        raise UserError(f"Rank {local_rank} of this node has no device: torch sees {available}. Start fewer ranks.")
    return torch.device(kind, indices[local_rank])
