"""What a run learns from and is scored on: a dataset, a sketch that is at hand, or both."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from torch import Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.settings.building import build
from clsgd_lightning.runs.settings.privacy import privacy_of
from clsgd_lightning.signals.dataset import Dataset, Example, Split
from clsgd_lightning.signals.kind import kind_named, kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.streams import Stream
from clsgd_lightning.sketching.sketch import Sketch, load_sketch
from clsgd_lightning.sketching.streaming import ONE_PASS_IS_NOT_PRIVATE


@dataclass(frozen=True)
class Inputs:
    """`data` is what the caller holds in memory. With a sketch at hand, the dataset only serves to score."""

    sketch: Sketch | None
    dataset: Dataset | None
    data: Any
    description: str
    stream: Stream | None = None  # whose first chunk is the `data`
    is_private: bool = False  # the sketch is still to be made, and nothing else may look at the data

    @property
    def layout(self) -> Layout:
        if self.sketch is not None:
            return self.sketch.layout
        assert self.dataset is not None
        return self.dataset.public_layout if self.is_private else self.dataset.layout

    def raw_images(self) -> list[Tensor]:
        if self.sketch is not None or self.dataset is None:
            raise UserError("recipe=direct trains on the data itself. For a sketch, use recipe=synthesis.")
        if self.dataset.noise_sigma:
            raise UserError("recipe=direct needs clean images or traces. For noisy ones, use recipe=synthesis.")
        if self.stream and next(self.stream.rest(), None) is not None:
            log.warning("Warning: recipe=direct keeps its images in memory, and uses only the start of this stream.")
        return self.dataset.planes()

    def _has_users_data(self, config: DictConfig) -> bool:
        return self.data is not None or config.dataset.get("path") is not None

    def validation_is_users(self, config: DictConfig) -> bool:
        """Whether validation examples, if there are any, come from the user's data and not from the package's."""
        if config.dataset.get("validation_path") is not None:
            return True
        return "path" not in config.dataset or (self._has_users_data(config) and bool(config.dataset.get("hold_out")))

    def validation(self, config: DictConfig) -> list[Example]:
        """The package's photographs cannot judge a convolutional prior of other images."""
        is_own = self._has_users_data(config) or config.sketch.file is not None
        if kind_of(self.layout).is_convolutional and is_own and not self.validation_is_users(config):
            return []
        return self.examples("validation")

    def examples(self, split: Split) -> list[Example]:
        return self.dataset.examples(split) if self.dataset and not self.is_private else []


def inputs_of(job: Job) -> Inputs:
    config = job.config
    own_sketch = job.directory / "sketch.safetensors"
    file = own_sketch if job.resumed and ranks.on_first_rank(own_sketch.exists) else config.sketch.file
    in_memory = job.data if isinstance(job.data, Sketch) else None
    sketch = ranks.on_first_rank(lambda: load_sketch(file)) if file else in_memory
    data = None if in_memory else job.data
    stream = data if isinstance(data, Stream) else None
    if stream:
        data = _head_of(stream, config.dataset)
    if privacy_of(config) is not None:
        if stream:
            raise UserError(ONE_PASS_IS_NOT_PRIVATE)
        if in_memory:
            raise UserError("privacy.epsilon is for making a sketch. With a sketch as data, leave it out.")
        return Inputs(
            sketch, _dataset(config, sketch, data, job.resumed), data, "a private sketch", is_private=not sketch
        )
    dataset = _dataset(config, sketch, data, job.resumed)
    if dataset is not None and sketch is None and config.sketch.like:
        dataset.follow(load_sketch(config.sketch.like).layout)
    if dataset is not None and config.sketch.file is None and in_memory is None:
        return Inputs(sketch, dataset, data, "a stream" if stream else dataset.describe(), stream)
    return Inputs(sketch, dataset, data, f"the sketch {Path(file).name}" if file else "a sketch")


def _head_of(stream: Stream, settings: DictConfig) -> Any:
    kind = kind_named(settings.get("vectors", "traces" if "taps" in settings else "points"))
    return kind.head_of(stream, settings.get("axes"))


def _dataset(config: DictConfig, sketch: Sketch | None, data: Any, resumed: bool) -> Any:
    if data is not None:
        if "path" not in config.dataset:
            raise UserError("This dataset makes its own data. With data=, choose dataset=images, audio or array.")
        dataset = build(config.dataset, data=data)
        if sketch is not None:
            dataset.follow(sketch.layout)
        return dataset
    if sketch is None:
        return build(config.dataset)
    settings = config.dataset.copy()
    if "path" in settings:
        if settings.path is not None and not Path(settings.path).exists():
            log.warning("Warning: %s is not there, so none of it is scored.", settings.path)
            settings.path = None
        own_data = settings.path or settings.test_path or settings.validation_path
        if sketch.layout.signal in ("points", "traces") and settings.path is None and own_data:
            settings.path = own_data
            settings.hold_out = False
        synthesised = resumed and sketch.layout.signal == "audio" and not (config.sketch.file or config.dataset.path)
        # A run that began on the user's images must not end on the package's.
        began_on_photographs = resumed and not (config.sketch.file or config.dataset.path)
        photographs_fit = began_on_photographs or (sketch.layout.kind == "patches" and not config.dataset.path)
        if not own_data and not synthesised and not (photographs_fit and sketch.layout.signal == "images"):
            return None
        if "rate" in settings:
            settings.rate = sketch.layout.rate
    dataset = build(settings)
    dataset.follow(sketch.layout)
    layout = dataset.public_layout if sketch.layout.signal == "traces" else dataset.layout
    if layout.signal != sketch.layout.signal or (layout.signal == "points" and layout.size != sketch.layout.size):
        raise UserError(
            f"The sketch is of {sketch.layout}, and the dataset gives {dataset.layout}. Choose another dataset=."
        )
    return dataset
