"""Pictures of a synthesis as it forms, for the report and the loggers."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import TensorBoardLogger, WandbLogger

from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.restoration.kind import kind_of

_SHARES = (0.02, 0.1, 0.3, 0.6, 1.0)  # of the run


class Snapshots(Callback):
    def __init__(self, directory: Path) -> None:
        self.directory = directory

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        step = trainer.global_step
        if not trainer.is_global_zero or step not in (max(1, round(share * trainer.max_steps)) for share in _SHARES):
            return
        picture = kind_of(pl_module.layout).preview(pl_module.image.detach().cpu().numpy())
        grey = np.rint(255 * np.nan_to_num(picture)).astype(np.uint8)
        content = io.BytesIO()
        Image.fromarray(grey).save(content, "PNG")
        write_atomically(self.directory / "figures" / f"synthesis_{step:06}.png", content.getvalue())
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                logger.log_metrics({"synthesis/image": _for_wandb(grey)}, step)
            elif isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image("synthesis/image", grey, step, dataformats="HWC"[: grey.ndim])


def _for_wandb(grey: np.ndarray) -> Any:
    import wandb

    return wandb.Image(Image.fromarray(grey))


def snapshots_in(directory: Path) -> dict[str, np.ndarray]:
    """By title, from 0 to 1."""
    paths = sorted((directory / "figures").glob("synthesis_[0-9]*.png"))
    return {f"Step {int(path.stem.partition('_')[2]):,}": np.asarray(Image.open(path)) / 255 for path in paths}
