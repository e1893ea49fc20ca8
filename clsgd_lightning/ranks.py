"""Collective operations that also work in a single process."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from clsgd_lightning.errors import UserError

T = TypeVar("T")
R = TypeVar("R")


def rank() -> int:
    return dist.get_rank() if dist.is_available() and dist.is_initialized() else 0


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def own_share(tensor: Tensor) -> Tensor:
    """This rank's rows of a tensor that every rank holds."""
    return tensor.tensor_split(world_size())[rank()]


def on_every_rank(work: Callable[[], R]) -> list[R]:
    """Every rank's result, in rank order. One rank's UserError is raised on all of them."""
    if world_size() == 1:
        return [work()]
    try:
        outcome: R | UserError = work()
    except UserError as error:
        outcome = error
    outcomes: list[Any] = [None] * world_size()
    dist.all_gather_object(outcomes, outcome)
    for item in outcomes:
        if isinstance(item, UserError):
            raise item
    return outcomes


def on_first_rank(work: Callable[[], R]) -> R:
    """Rank 0's result, on every rank."""
    result: Any = on_every_rank(lambda: work() if rank() == 0 else None)[0]
    return result


def map_over_ranks(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    size = world_size()
    shares = on_every_rank(lambda: [function(item) for item in items[rank() :: size]])
    return [shares[index % size][index // size] for index in range(len(items))]


class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, part: Tensor) -> Tensor:
        total = part.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(torch.view_as_real(total) if total.is_complex() else total)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _SumOverRanks.forward(ctx, gradient.resolve_conj())


def sum_over_ranks(part: Tensor) -> Tensor:
    """A differentiable all-reduce.

    When every rank builds the same loss from the total, each rank's gradient is N times its own
    points' share, and DDP's average over the N ranks is the gradient on the joined grid.
    """
    return part if world_size() == 1 else _SumOverRanks.apply(part)


def logsumexp_over_ranks(values: Tensor) -> Tensor:
    """log Σ exp over every rank's values (P,), differentiable."""
    local = values.logsumexp(0)
    if world_size() == 1:
        return local
    slot = torch.arange(world_size(), device=values.device) == rank()
    return sum_over_ranks(torch.where(slot, local, 0.0)).logsumexp(0)
