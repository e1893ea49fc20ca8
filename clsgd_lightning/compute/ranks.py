"""Collective operations that also work in a single process."""

import os
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from clsgd_lightning.compute.cores import usable_cores
from clsgd_lightning.errors import UserError

T = TypeVar("T")
R = TypeVar("R")


def rank() -> int:
    return dist.get_rank() if dist.is_available() and dist.is_initialized() else 0


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def launcher() -> str | None:
    """Which of torchrun and srun has started this process as one of several."""
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "LOCAL_RANK" in os.environ:
        return "torchrun"
    # A batch script has SLURM_NTASKS too, but only srun starts a step.
    return "srun" if "SLURM_STEP_ID" in os.environ and int(os.environ.get("SLURM_NTASKS", "1")) > 1 else None


def own_share(tensor: Tensor) -> Tensor:
    """This rank's rows of a tensor that every rank holds."""
    return tensor.tensor_split(world_size())[rank()]


_patient_groups: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def _patient_group() -> Any:
    """For Python objects, on the CPU. Ranks wait here while one reads a large table or waits for a lock.

    That has no bound, so the group has next to no timeout. A rank that dies still closes its connection.
    """
    world = dist.group.WORLD
    if world not in _patient_groups:
        _patient_groups[world] = dist.new_group(backend="gloo", timeout=timedelta(days=14))
    return _patient_groups[world]


def leave() -> None:
    if world_size() > 1:
        _patient_groups.clear()
        dist.destroy_process_group()


def leave_to_first_rank() -> bool:
    """Ends the group, and returns whether this was its first rank. That one takes over its node's other threads."""
    is_first = rank() == 0
    if world_size() > 1:
        leave()
        threads = torch.get_num_threads() * int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        torch.set_num_threads(min(usable_cores(), threads))
    return is_first


def _attempt(work: Callable[[], R]) -> R | UserError:
    try:
        return work()
    except UserError as error:
        return error


def _raised(outcomes: list[Any]) -> list[Any]:
    for outcome in outcomes:
        if isinstance(outcome, UserError):
            raise outcome
    return outcomes


def on_every_rank(work: Callable[[], R]) -> list[R]:
    """Every rank's result, in rank order. One rank's UserError is raised on all of them."""
    if world_size() == 1:
        return [work()]
    group = _patient_group()
    outcomes = [None] * world_size()
    dist.all_gather_object(outcomes, _attempt(work), group)
    return _raised(outcomes)


def on_first_rank(work: Callable[[], R]) -> R:
    """Rank 0's result, or its UserError, on every rank."""
    if world_size() == 1:
        return work()
    group = _patient_group()
    outcomes = [_attempt(work) if rank() == 0 else None]
    dist.broadcast_object_list(outcomes, 0, group)
    return _raised(outcomes)[0]


def agreeing(work: Callable[[], R]) -> R:
    """This rank's own result, once no rank has raised a UserError."""
    results: list[R] = []
    on_every_rank(lambda: results.append(work()))
    return results[0]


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

    Parameters
    ----------
    part
        This rank's share of a sum.

    Returns
    -------
    Tensor
        The total, on every rank. In a single process it is `part`.

    Examples
    --------
    >>> sum_over_ranks(torch.ones(2))
    tensor([1., 1.])
    """
    return part if world_size() == 1 else _SumOverRanks.apply(part)


def logsumexp_over_ranks(values: Tensor) -> Tensor:
    """log Σ exp over every rank's values (P,), differentiable."""
    local = values.logsumexp(0)
    if world_size() == 1:
        return local
    slot = torch.arange(world_size(), device=values.device) == rank()
    return sum_over_ranks(torch.where(slot, local, 0.0)).logsumexp(0)
