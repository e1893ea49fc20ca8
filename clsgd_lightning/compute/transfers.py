"""Copies from the host to a device."""

import torch
from torch import Tensor


def sent(tensor: Tensor, device: torch.device) -> Tensor:
    """Without waiting for the device's queue to empty. CUDA reads the source before it returns, and MPS does not."""
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type != "mps")
