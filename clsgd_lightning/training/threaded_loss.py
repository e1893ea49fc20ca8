"""A loss whose parts go forward and back on threads of their own.

The operations of a small step are too short for torch to divide among threads. A whole pass is long enough.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from clsgd_lightning.compute.threads import on_threads, serial_torch

Crops = Sequence[Tensor]


class _WithGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *parameters: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *torch._foreach_mul(ctx.gradients, factor)


def threaded_loss(summed_loss: Callable[[Crops], Tensor], batch: Crops, module: torch.nn.Module) -> Tensor:
    """`summed_loss(batch)`, differentiable in the module's parameters. It divides the batch under `serial_torch`."""
    if not batch[0].is_cpu or torch.get_num_threads() > 1 or not torch.is_grad_enabled():
        return summed_loss(batch)
    with serial_torch() as threads:
        count = min(threads, len(batch[0]))
    if count == 1:
        return summed_loss(batch)
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]

    @torch.enable_grad()
    def value_and_gradients(part: Crops) -> list[Tensor]:
        loss = summed_loss(part)
        return [loss.detach(), *torch.autograd.grad(loss, parameters, materialize_grads=True)]

    parts = zip(*(tensor.tensor_split(count) for tensor in batch), strict=True)
    totals, *others = on_threads(value_and_gradients, parts)
    for other in others:
        totals = list(torch._foreach_add(totals, other))
    return _WithGradients.apply(totals[0], totals[1:], *parameters)
