"""The stages of `clsgd train`: mixture, warm start, CL-SGD. Each is saved when it ends, and can be resumed."""

import json
import logging
import os
import warnings
from collections.abc import Callable
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy

from clsgd_lightning import ranks
from clsgd_lightning.cli.job import Job
from clsgd_lightning.cli.recipe import Recipe
from clsgd_lightning.files import write_atomically
from clsgd_lightning.priors.file import load_prior, save_prior
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.progress import progress_bar
from clsgd_lightning.training.checkpoints import AtomicCheckpointIO, Checkpoints, checkpoint_stage
from clsgd_lightning.training.datamodule import SketchDataModule
from clsgd_lightning.training.stage import Stage


class _Bar(Callback):
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        name = str(pl_module.name).replace("_", " ")
        self.bar = progress_bar(name, trainer.max_steps, initial=trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        if "sketch_error" in pl_module.history[-1]:
            self.bar.set_postfix_str(f"sketch error {pl_module.history[-1]['sketch_error']:.2%}", refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


class Stages:
    """`priors`, `histories` and `seconds` grow as stages finish, so they are whole after a collapse too."""

    def __init__(self, job: Job, device: torch.device, loggers: list[Logger]) -> None:
        self.job, self.device, self.loggers = job, device, loggers
        self.checkpoint = job.directory / "checkpoints" / "last.ckpt"
        self.priors: dict[str, Prior] = {}
        self.histories: dict[str, list[dict[str, float]]] = {}
        self.seconds: dict[str, float] = {}

    def train(self, recipe: Recipe) -> None:
        mixture = None
        if recipe.steps["mixture"]:
            fit = recipe.mixture_fit()
            mixture = self._run(recipe, fit, lambda: fit.to_prior(recipe.sigma_range))
        assert mixture is None or isinstance(mixture, MixturePrior)
        if (network := recipe.network) is None:
            return
        if mixture is not None and recipe.steps["warm_start"]:
            network.load_state_dict(self._run(recipe, recipe.warm_start(mixture), lambda: network).state_dict())
        if recipe.steps["clsgd"]:
            self._run(recipe, recipe.clsgd(), lambda: network, recipe.datamodule(mixture))

    def _run(
        self, recipe: Recipe, stage: Stage, result: Callable[[], Prior], datamodule: SketchDataModule | None = None
    ) -> Prior:
        path = self.job.directory / "stages" / f"{stage.name}.safetensors"
        record = path.with_suffix(".json")
        if not ranks.on_first_rank(record.exists):
            checkpoints = Checkpoints(self.checkpoint, recipe.config.trainer.checkpoint_seconds)
            try:
                self._fit(recipe, stage, datamodule, checkpoints)
            finally:
                checkpoints.restore_signals()
                self.seconds[stage.name] = checkpoints.elapsed
                self.histories[stage.name] = stage.history
            ranks.on_first_rank(lambda: save_prior(result(), path))
            summary = json.dumps({"seconds": self.seconds[stage.name], "history": stage.history})
            ranks.on_first_rank(lambda: write_atomically(record, summary))
        # Always read back from the files, so that a resumed run goes on from the same bits.
        network_class = None if recipe.network is None else type(recipe.network.network)
        prior, saved = ranks.on_first_rank(lambda: (load_prior(path, network_class), json.loads(record.read_text())))
        self.priors[stage.name] = prior
        self.seconds[stage.name], self.histories[stage.name] = saved["seconds"], saved["history"]
        return prior

    def _fit(self, recipe: Recipe, stage: Stage, datamodule: SketchDataModule | None, checkpoints: Checkpoints) -> None:
        for name in ("pytorch_lightning", "lightning_fabric"):
            logging.getLogger(name).setLevel(logging.ERROR)
        size = ranks.world_size()
        local_size = int(os.environ.get("LOCAL_WORLD_SIZE", size)) if size > 1 else 1
        show = recipe.config.trainer.progress and ranks.rank() == 0
        resuming = ranks.on_first_rank(lambda: checkpoint_stage(self.checkpoint)) == stage.name
        with warnings.catch_warnings():
            # Lightning's advice on loader workers and epochs is for datasets, which are not read here.
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            trainer = Trainer(
                accelerator=self.device.type,
                devices=local_size,
                num_nodes=size // local_size,
                strategy=DDPStrategy(broadcast_buffers=False) if size > 1 else "auto",
                precision=recipe.precision if datamodule else "32-true",
                max_steps=recipe.steps[stage.name],
                logger=self.loggers or False,
                callbacks=[checkpoints, _Bar()] if show else [checkpoints],
                plugins=[AtomicCheckpointIO(), LightningEnvironment()],
                default_root_dir=self.job.directory,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
            )
            trainer.fit(
                stage, datamodule=datamodule, ckpt_path=self.checkpoint if resuming else None, weights_only=True
            )
