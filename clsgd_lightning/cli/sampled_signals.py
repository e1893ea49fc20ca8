"""Images or traces for `clsgd sample`, from a sketch or a convolutional prior."""

from pathlib import Path

import numpy as np
import torch

from clsgd_lightning import schema
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import suffix_of
from clsgd_lightning.formats.images.picture import picture_of
from clsgd_lightning.formats.images.writing import check_format, write_image
from clsgd_lightning.formats.levels import from_unit
from clsgd_lightning.formats.tables import writing as table_writing
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.planes import as_colours
from clsgd_lightning.sketching.sketch import Sketch

_HOLD_FLOATS = (".tif", ".tiff", ".npy", ".pfm")


def synthesise(sketch: Sketch, seed: int, device: torch.device) -> np.ndarray:
    """Returns a signal that has the sketch, as recipe=synthesis makes one."""
    from clsgd_lightning.runs.trainer import bare_trainer, quiet_lightning  # Lightning is slow to import
    from clsgd_lightning.training.datamodule import SketchDataModule
    from clsgd_lightning.training.synthesis import Synthesis

    settings = schema.Synthesis()
    datamodule = SketchDataModule(sketch, frequencies=settings.frequencies, seed=seed)
    stage = Synthesis(sketch, settings.side, seed=seed)
    with quiet_lightning():
        bare_trainer(settings.steps, device, progress=True).fit(stage, datamodule=datamodule)
    return stage.image.detach().cpu().numpy()


def write_sampled_images(source: Sketch | Prior, count: int, seed: int, device: torch.device, path: Path) -> None:
    """Writes synthesised images, as a stack if they are several. Formats without floats get 8 bits."""
    dtype = np.dtype(np.float32 if suffix_of(path) in _HOLD_FLOATS else np.uint8)
    is_of_traces = kind_of(source.layout).axes == 1
    if is_of_traces:
        table_writing.check_format(path)
    else:
        check_format(path, [picture_of(np.zeros((count, 8, 8), dtype), "SYX", None)])
    if isinstance(source, Sketch):
        images = [synthesise(source, seed + index, device) for index in range(count)]
    elif source.synthesised is not None and count == 1:
        images = [source.synthesised.cpu().numpy()]
    else:
        raise UserError(
            "A prior from recipe=synthesis holds one image, and other priors of images none. "
            "To synthesise images, give the run's sketch.safetensors."
        )
    if is_of_traces:  # a column for each, with a deviation of about 1
        table_writing.write_table(path, source.layout.unit * np.vstack(images).T.astype(float))
        return
    stack = np.stack([as_colours(image) for image in images])
    if dtype == np.uint8:  # dim images of more than 8 bits were amplified as they were sketched
        low, high = min(0, stack.min()), max(1, stack.max())
        stack = (stack - low) / (high - low)
    stack = from_unit(stack, dtype)
    write_image(path, [picture_of(stack, "SYXC"[: stack.ndim], None) if count > 1 else picture_of(stack[0], None, -1)])
