"""The gain on validation data while a stage trains. It is only logged, and changes nothing."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer

from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.prior import Prior

_MEASUREMENTS = 4
_FEWEST_STEPS_BETWEEN = 100


class ValidationCurve(Callback):
    def __init__(self, gain: Callable[[Prior], float]) -> None:
        self.gain = gain
        self.logged_step = 0

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        step = trainer.global_step
        is_due = step % max(_FEWEST_STEPS_BETWEEN, trainer.max_steps // _MEASUREMENTS) == 0 and step != self.logged_step
        prior = getattr(pl_module, "prior", None)
        if not is_due or not trainer.is_global_zero or not isinstance(prior, Prior):
            return
        self.logged_step = step
        # A prior that has diverged cannot be scored. The stage itself says why.
        with suppress(UserError, ValueError), torch.random.fork_rng(devices=[]), torch.no_grad():
            gain = self.gain(copy.deepcopy(prior).eval())
            for logger in trainer.loggers:
                logger.log_metrics({f"{pl_module.name}/validation_gain_db": gain}, step)
