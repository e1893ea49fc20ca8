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


class _OnThreads(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[[Tensor], Tensor], parts: Crops, *parameters: Tensor) -> Tensor:
        ctx.results, ctx.parameters = on_threads(torch.enable_grad()(function), parts), parameters
        return torch.stack(ctx.results)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, factors: Tensor) -> tuple[Tensor | None, ...]:
        def gradients(index: int) -> Sequence[Tensor]:
            return torch.autograd.grad(ctx.results[index], ctx.parameters, factors[index], materialize_grads=True)

        totals, *others = on_threads(gradients, range(len(factors)))
        for other in others:
            totals = torch._foreach_add(list(totals), list(other))
        return None, None, *totals


def threaded_stack(function: Callable[[Tensor], Tensor], parts: Crops, module: torch.nn.Module) -> Tensor:
    """Returns the function of each part, stacked. It is differentiable in the module's parameters."""
    if not torch.is_grad_enabled():
        return torch.stack(on_threads(function, parts))
    return _OnThreads.apply(function, parts, *(x for x in module.parameters() if x.requires_grad))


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
