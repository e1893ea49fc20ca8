"""Batches as a pure function of the step, so that there is no random state to save or to share."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader, IterableDataset


def generator_for(seed: int, stream: str, step: int) -> torch.Generator:
    """The same on every rank. Step −1 comes before the first."""
    entropy = np.random.SeedSequence([seed, step + 1, *stream.encode()])
    return torch.Generator().manual_seed(int(entropy.generate_state(1, np.uint64)[0]))


class _Steps(IterableDataset[Any]):
    def __init__(self, draw: Callable[[int], Any], trainer: Trainer | None) -> None:
        self.draw, self.trainer = draw, trainer

    def __iter__(self) -> Iterator[Any]:
        return map(
            self.draw, count(self.trainer.global_step * self.trainer.accumulate_grad_batches if self.trainer else 0)
        )


class _OneBatch(IterableDataset[Any]):
    def __iter__(self) -> Iterator[Any]:
        yield torch.empty(0)


def step_loader(draw: Callable[[int], Any], trainer: Trainer | None) -> DataLoader[Any]:
    """Endless batches `draw(step)`, from the step that the trainer has reached."""
    return DataLoader(_Steps(draw, trainer), batch_size=None, collate_fn=lambda batch: batch)


def validation_loader() -> DataLoader[Any]:
    """One batch, the same on every rank. It is empty, since a stage holds what it validates on."""
    return DataLoader(_OneBatch(), batch_size=None, generator=torch.Generator())  # leaves the global one alone
