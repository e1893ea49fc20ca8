"""Batches as a pure function of the step, so that there is no random state to save or to share."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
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
    def __init__(self, draw: Callable[[int], Any], trainer: Trainer | None, ahead: int) -> None:
        self.draw, self.trainer, self.ahead = draw, trainer, ahead

    def __iter__(self) -> Iterator[Any]:
        steps = count(self.trainer.global_step * self.trainer.accumulate_grad_batches if self.trainer else 0)
        return self._drawn_ahead(steps) if self.ahead else map(self.draw, steps)

    def _drawn_ahead(self, steps: Iterator[int]) -> Iterator[Any]:
        with ThreadPoolExecutor(self.ahead) as pool:
            waiting = deque(pool.submit(self.draw, next(steps)) for _ in range(self.ahead))
            for step in steps:
                waiting.append(pool.submit(self.draw, step))
                yield waiting.popleft().result()


class _OneBatch(IterableDataset[Any]):
    def __iter__(self) -> Iterator[Any]:
        yield torch.empty(0)


def step_loader(draw: Callable[[int], Any], trainer: Trainer | None, ahead: int = 0) -> DataLoader[Any]:
    """Endless batches `draw(step)`, from the step that the trainer has reached. `ahead` threads draw them early."""
    return DataLoader(_Steps(draw, trainer, ahead), batch_size=None, collate_fn=lambda batch: batch)


def validation_loader() -> DataLoader[Any]:
    """One batch, the same on every rank. It is empty, since a stage holds what it validates on."""
    return DataLoader(_OneBatch(), batch_size=None, generator=torch.Generator())  # leaves the global one alone
