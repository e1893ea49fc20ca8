"""Work for a device: how much to give it at once, and copies from the host."""

import torch
from torch import Tensor

_MORE_ON_ACCELERATORS = 32


def at_once(count: int, device: torch.device) -> int:
    """A batch of `count` fills a CPU's cache. An accelerator needs more, or it waits for each launch."""
    return count if device.type == "cpu" else _MORE_ON_ACCELERATORS * count


def sent(tensor: Tensor, device: torch.device) -> Tensor:
    """Without waiting for the device's queue to empty. CUDA reads the source before it returns, and MPS does not."""
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type != "mps")
