"""What a run learns from and is scored on: a dataset, a sketch that is at hand, or both."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.evaluation.validation import Validator
from clsgd_lightning.restoration.kind import kind_of
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.settings import building
from clsgd_lightning.runs.settings.auto import class_of
from clsgd_lightning.runs.settings.building import build
from clsgd_lightning.runs.settings.plan import Facts, Plan, Values, resolve
from clsgd_lightning.runs.settings.privacy import privacy_of
from clsgd_lightning.signals.cuts import cut_named
from clsgd_lightning.signals.dataset import Dataset, Example, Split
from clsgd_lightning.signals.in_memory import head_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.streams import Stream
from clsgd_lightning.sketching.sketch import Sketch, load_sketch
from clsgd_lightning.sketching.streaming import ONE_PASS_IS_NOT_PRIVATE

_MOST_DENOISED = 600  # held-out rows, by an autoregressive prior


@dataclass(frozen=True)
class Inputs:
    """`data` is what the caller holds in memory. With a sketch at hand, the dataset only serves to score."""

    config: DictConfig
    sketch: Sketch | None
    dataset: Dataset | None
    data: Any
    description: str
    stream: Stream | None = None  # whose first chunk is the `data`
    is_private: bool = False  # the sketch is still to be made, and nothing else may look at the data
    open_choices: tuple[str, ...] = ()  # of the plan, which trials on this data may decide

    @property
    def layout(self) -> Layout:
        if self.sketch is not None:
            return self.sketch.layout
        assert self.dataset is not None
        return self.dataset.public_layout if self.is_private else self.dataset.layout

    def with_private_sketch(self, sketch: Sketch) -> "Inputs":
        assert self.dataset is not None
        self.dataset.follow(sketch.layout)
        return replace(self, sketch=sketch, is_private=False)

    def raw_images(self) -> list[Tensor]:
        if self.sketch is not None or self.dataset is None:
            raise UserError("recipe=direct trains on the data itself. For a sketch, use recipe=synthesis.")
        if self.dataset.noise_sigma:
            raise UserError("recipe=direct needs clean images or traces. For noisy ones, use recipe=synthesis.")
        if self.stream and next(self.stream.rest(), None) is not None:
            log.warning("Warning: recipe=direct keeps its images in memory, and uses only the start of this stream.")
        return self.dataset.planes()

    @property
    def has_users_data(self) -> bool:
        return self.data is not None or self.config.dataset.get("path") is not None

    @property
    def validation_is_users(self) -> bool:
        """Whether validation examples, if there are any, come from the user's data and not from the package's."""
        settings = self.config.dataset
        if settings.get("validation_path") is not None:
            return True
        return "path" not in settings or (self.has_users_data and bool(settings.get("hold_out")))

    @property
    def shows_users_data(self) -> bool:
        """Whether the report has figures or scores of the user's own examples."""
        is_test_own = self.config.dataset.get("test_path") is not None or self.validation_is_users
        is_validation_own = self.validator.has_data and self.validation_is_users
        return bool((self.test and is_test_own) or is_validation_own or self.validator.noisy)

    @cached_property
    def validator(self) -> Validator:
        is_own = self.has_users_data or self.config.sketch.file is not None
        # The package's photographs cannot judge a convolutional prior of other images.
        is_unfit = self.layout.cut.is_convolutional and is_own and not self.validation_is_users
        may_look = self.config.privacy.epsilon is None
        noisy, sigma = self.dataset.noisy_examples() if self.dataset and may_look else ([], 0.0)
        examples = [] if is_unfit else self._examples("validation")
        is_in_own_units = building.is_autoregressive(self.config)
        return building.validator(
            self.config, self._with_noise(examples) if is_in_own_units else examples, noisy, sigma
        )

    @cached_property
    def test(self) -> list[Example]:
        examples = self._with_noise(self._examples("test"))
        is_slow = building.is_autoregressive(self.config) and self.config.dataset.get("test_path") is None
        return (
            [replace(x, clean=x.clean[:: -(-len(x.clean) // _MOST_DENOISED)]) for x in examples]
            if is_slow
            else examples
        )

    @property
    def real_examples(self) -> list[Example]:
        """All that are held out, to compare drawn rows with."""
        return self._examples("validation") + self._examples("test") if self.layout.signal == "points" else []

    @property
    def validation_rows(self) -> list[Example]:
        """Those by which a table's autoregressive prior and its mixture are compared."""
        return self._examples("validation") if building.is_autoregressive(self.config) else []

    def _with_noise(self, examples: list[Example]) -> list[Example]:
        return kind_of(self.layout).to_score(self.layout, examples, self.config.evaluation.sigmas is None)

    def _examples(self, split: Split) -> list[Example]:
        return self.dataset.examples(split) if self.dataset and not self.is_private else []


def given_sketch(config: DictConfig) -> Sketch | None:
    """That of `sketch.file` or `sketch.like`."""
    class_of(config.get("features"))  # imports them, which the sketch's file cannot
    path = config.sketch.file or config.sketch.like
    return ranks.on_first_rank(lambda: load_sketch(os.path.expanduser(str(path)))) if path else None


def facts_of(job: Job, device: torch.device) -> Facts:
    """All but the layout. A resumed run has its own copy of any sketch that it was given."""
    config = job.config
    own = job.directory / "sketch.safetensors"
    is_given = bool(config.sketch.file or config.sketch.like) or isinstance(job.data, Sketch)
    if job.resumed and ranks.on_first_rank(own.exists):
        config.sketch.file = str(own)
    sketch = job.data if isinstance(job.data, Sketch) and not config.sketch.file else given_sketch(config)
    return Facts(sketch, is_given, None, device.type, ranks.world_size())


def following(job: Job, plan: Plan) -> Job:
    requested = job.requested or job.settings
    return replace(job, settings=plan.settings, requested=requested, reason=plan.reason or job.reason)


def planned(job: Job, device: torch.device, candidate: Values | None = None) -> tuple[Job, Inputs]:
    """The job with no `auto` left, and its inputs. The plan's first draft says how to open the data."""
    facts = facts_of(job, device)
    inputs = inputs_of(following(job, resolve(job.settings, facts, candidate)), facts.sketch)
    plan = resolve(job.settings, replace(facts, layout=inputs.layout), candidate)
    job = following(job, plan)
    return job, replace(inputs, config=job.config, open_choices=() if inputs.sketch else plan.open_choices)


def inputs_of(job: Job, given: Sketch | None = None) -> Inputs:
    """`given` is the sketch that the run trains on, or only follows."""
    config = job.config
    in_memory = isinstance(job.data, Sketch)
    is_resumed = job.resumed and ranks.on_first_rank((job.directory / "sketch.safetensors").exists)
    sketch = given if in_memory or is_resumed or config.sketch.file else None
    data = None if in_memory else job.data
    stream = data if isinstance(data, Stream) else None
    if stream:
        cut = cut_named(config.dataset.get("vectors", "traces" if "taps" in config.dataset else "points"))
        data = head_of(stream, cut, config.dataset.get("axes"))
    is_private = privacy_of(config) is not None
    if is_private and stream:
        raise UserError(ONE_PASS_IS_NOT_PRIVATE)
    if is_private and in_memory:
        raise UserError("privacy.epsilon is for making a sketch. With a sketch as data, leave it out.")
    dataset = _dataset(config, sketch, data, job.resumed)
    if is_private:
        return Inputs(config, sketch, dataset, data, "a private sketch", is_private=not sketch)
    if dataset is not None and sketch is None and given is not None:
        dataset.follow(given.layout)
    if dataset is not None and config.recipe == "direct":
        dataset.keep_validation_apart()
    if dataset is not None and config.sketch.file is None and not in_memory:
        return Inputs(config, sketch, dataset, data, "a stream" if stream else dataset.describe(), stream)
    name = "sketch.safetensors" if is_resumed else config.sketch.file and Path(config.sketch.file).name
    return Inputs(config, sketch, dataset, data, f"the sketch {name}" if name else "a sketch")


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
