"""What a run learns from and is scored on: a dataset, a sketch that is at hand, or both."""

import inspect
import logging
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from torch import Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError, require_choice
from clsgd_lightning.formats.arrays import is_frame
from clsgd_lightning.formats.folders import holds_tables
from clsgd_lightning.runs.building import build, class_of
from clsgd_lightning.runs.conf import flat, nested, option, options_of, plain
from clsgd_lightning.runs.run import Run
from clsgd_lightning.schema import AUTO
from clsgd_lightning.signals.dataset import Dataset, Example, Split
from clsgd_lightning.signals.kind import Kind, kind_named, kind_of, kinds_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.streams import Stream
from clsgd_lightning.sketching.privacy.budget import Privacy
from clsgd_lightning.sketching.sketch import Sketch, load_sketch
from clsgd_lightning.sketching.streaming import ONE_PASS_IS_NOT_PRIVATE

log = logging.getLogger(__name__)


@dataclass
class Data:
    """With a `sketch` at hand, the dataset only serves to score. `settings` are the dataset's, as it was built."""

    layout: Layout
    recipe: str
    settings: dict[str, Any]
    dataset: Dataset | None
    sketch: Sketch | None
    given_sketch: Sketch | None  # which the user has named, to train on or to follow
    privacy: Privacy | None
    stream: Stream | None  # whose first chunk is the dataset
    is_users: bool  # and not data that ships with the package
    _examples: dict[Split, list[Example]] = field(default_factory=dict)

    @property
    def is_private(self) -> bool:
        return self.privacy is not None or (self.sketch is not None and self.sketch.guarantee is not None)

    @property
    def is_sealed(self) -> bool:
        """Whether a private sketch is still to be made. Until then, nothing else may look at the data."""
        return self.privacy is not None and self.sketch is None

    def unseal(self, sketch: Any) -> None:
        assert self.dataset is not None
        self.dataset.follow(sketch.layout)
        self.sketch, self.layout = sketch, sketch.layout

    @property
    def validation_is_users(self) -> bool:
        """Whether validation examples, if there are any, come from the user's data and not from the package's."""
        is_held_out = self.is_users and bool(self.settings.get("hold_out"))
        return is_held_out or self.settings.get("validation_path") is not None or "path" not in self.settings

    def examples(self, split: Split) -> list[Example]:
        if self.dataset is None or self.is_sealed:
            return []
        if split not in self._examples:
            self._examples[split] = self.dataset.examples(split)
        return self._examples[split]

    def raw_signals(self) -> list[Tensor]:
        assert self.dataset is not None
        if self.stream and next(self.stream.rest(), None) is not None:
            log.warning("Warning: recipe=direct keeps its data in memory, and uses only the start of this stream.")
        return self.dataset.planes()


def open_data(run: Run, holds_out: bool = True) -> Data:
    """Opens the data, and settles the recipe: the one that is named, or else the default of the data's kind."""
    config, source = run.config, run.source
    sketch, given_sketch = _sketches(run)
    followed = sketch or given_sketch
    privacy = _privacy(config, given_sketch, run.is_resumed)
    source = None if isinstance(source, Sketch) else source
    stream = source if isinstance(source, Stream) else None
    if run.origin.get("is_of_memory") and source is None and sketch is None:
        raise UserError("This run began on data in memory. Resume it in Python, with the same data=.")
    if privacy and stream:
        raise UserError(ONE_PASS_IS_NOT_PRIVATE)

    kind, settings = _dataset_settings(config, source, followed, is_private=privacy is not None)
    if not holds_out and "hold_out" in settings:
        settings["hold_out"] = False
    if source is not None and "path" not in settings:
        raise UserError("This dataset makes its own data. With data=, choose dataset=images, audio or array.")
    dataset: Dataset | None
    if source is not None:
        dataset = built_dataset(settings, data=kind.stream_head(stream, settings.get("axes")) if stream else source)
    else:
        dataset = built_dataset(settings) if sketch is None else _dataset_to_score_on(settings, sketch, run)
    if dataset is not None and followed is not None and (sketch is not None or privacy is None):
        dataset.follow(followed.layout)

    if sketch is None:
        assert dataset is not None
        layout = dataset.public_layout if privacy else dataset.layout
    else:
        layout = sketch.layout
    if followed is None:  # the layout says what the dataset has made of `auto`
        settings |= {key: x for key, x in kind_of(layout).settings_like(layout).items() if settings.get(key) == AUTO}

    recipe = _recipe(config, kind_of(layout), dataset, followed)
    if recipe == "direct":
        _prepare_direct(dataset, followed, privacy)
    is_users = source is not None or settings.get("path") is not None
    return Data(layout, recipe, settings, dataset, sketch, given_sketch, privacy, stream, is_users)


def _sketches(run: Run) -> tuple[Sketch | None, Sketch | None]:
    """Returns the sketch to train on, and the one that the user has named. A resumed run has its own copy."""
    settings = run.config.sketch
    if run.config.get("features"):
        class_of(run.config.features)  # imports them, which a sketch's file cannot
    own = run.directory / "sketch.safetensors"
    has_own = run.is_resumed and ranks.on_first_rank(own.exists)
    if isinstance(run.source, Sketch):
        return run.source, run.source
    path = own if has_own else settings.file or settings.like
    sketch = ranks.on_first_rank(lambda: load_sketch(path)) if path else None
    is_named = settings.file or settings.like or not run.config.get("frequencies")  # or was in memory, before a resume
    return sketch if has_own or settings.file else None, sketch if is_named else None


def _privacy(config: DictConfig, given: Sketch | None, is_resumed: bool) -> Privacy | None:
    """A sketch that follows a private one takes its budget, since it could not merge with it otherwise."""
    epsilon, delta, bounds = (plain(config.privacy, resolve=True)[key] for key in ("epsilon", "delta", "bounds"))
    is_followed = config.sketch.like and not config.sketch.file
    if epsilon is None and is_followed and given is not None and given.guarantee is not None:
        epsilon, its_delta = min(given.guarantee.budgets)
        delta = its_delta if delta == Privacy.delta else delta
        log.info("sketch.like is private, so this sketch is too, with privacy.epsilon=%g.", epsilon)
    if epsilon is None:
        if bounds is not None or delta != Privacy.delta:
            raise UserError("The other privacy settings need privacy.epsilon. Without it the sketch is not private.")
        return None
    if given is not None and not is_followed and not is_resumed:
        raise UserError("privacy.epsilon is for making a sketch. Beside one that is given, leave it out.")
    return Privacy(epsilon, delta, bounds)


def _dataset_settings(config: DictConfig, source: Any, sketch: Sketch | None, is_private: bool) -> tuple[Kind, dict]:
    """Returns the likely kind of the data, and the arguments of its dataset in the order of `settings.resolve`."""
    given = {key: x for key, x in plain(config.dataset, resolve=True).items() if x != AUTO or key == "noise_sigma"}
    if "_target_" not in given:
        name = kind_of(sketch.layout).dataset if sketch else "array" if _holds_rows(source, given) else "images"
        given = {"_target_": option("dataset", name)["dataset._target_"]} | given
    target = class_of(given)
    kinds = kinds_of(getattr(target, "signal", None) or "points")
    if sketch is not None and kind_of(sketch.layout) in kinds:
        kind, of_sketch = kind_of(sketch.layout), kind_of(sketch.layout).settings_like(sketch.layout)
    else:
        recipe = config.recipe if config.recipe in (AUTO, *options_of("recipe")) else "mixture"
        suited = next((kind for kind in kinds if recipe in kind.recipes), kinds[0])
        kind, of_sketch = kind_named(given["vectors"]) if "vectors" in given else suited, {}

    parameters = inspect.signature(target).parameters
    defaults = {name: x.default for name, x in parameters.items() if x.default is not x.empty and name != "data"}
    # Nothing but a private sketch may look at the data, so nothing is held out, and no file decides on colour.
    usual = kind.dataset_defaults() | ({"hold_out": False, "channels": 1} if is_private else {"hold_out": True})
    given |= (
        {"min_count": config.sketch.min_count}
        if "min_count" in parameters and config.sketch.get("min_count", AUTO) != AUTO
        else {}
    )
    return kind, defaults | {key: value for key, value in (usual | of_sketch).items() if key in parameters} | given


def _holds_rows(source: Any, given: dict[str, Any]) -> bool:
    if source is None:
        return bool(given.get("types") or given.get("categorical")) or holds_tables(given.get("path"))
    if isinstance(source, Stream):
        return ranks.on_first_rank(source.likely_signal) == "points"  # the other ranks may get none of it
    return is_frame(source[0] if isinstance(source, list) and source else source)


def built_dataset(settings: dict[str, Any], **more: Any) -> Dataset:
    return build(nested(flat({"dataset": settings})).dataset, **more)


def _dataset_to_score_on(settings: dict[str, Any], sketch: Sketch, run: Run) -> Dataset | None:
    """Returns the dataset beside a sketch that is at hand, or None if it has nothing that could judge the prior."""
    settings, kind = dict(settings), kind_of(sketch.layout)
    if "path" in settings:
        is_of_packaged_data = run.is_resumed and not (
            run.config.sketch.file or settings["path"] or run.origin.get("is_of_memory")
        )
        photographs_suit = kind.name == "patches" and not settings["path"]
        if settings["path"] is not None and not os.path.exists(settings["path"]):
            log.warning("Warning: %s is not there, so none of it is scored.", settings["path"])
            settings["path"] = None
        own = settings["path"] or settings["test_path"] or settings["validation_path"]
        if not own and not (kind.has_packaged_data and (is_of_packaged_data or photographs_suit)):
            return None
        if not kind.has_packaged_data and settings["path"] is None:
            settings |= {"path": own, "hold_out": False}
        if "rate" in settings:
            settings["rate"] = sketch.layout.rate
    dataset = built_dataset(settings)
    dataset.follow(sketch.layout)
    layout = dataset.layout if kind.has_own_units else dataset.public_layout
    if layout.signal != kind.signal or (kind.has_own_units and layout.size != sketch.layout.size):
        raise UserError(f"The sketch is of {sketch.layout}, and the dataset gives {layout}. Choose another dataset=.")
    return dataset


def _recipe(config: DictConfig, kind: Kind, dataset: Dataset | None, sketch: Sketch | None) -> str:
    recipe, usual = config.recipe, kind.default_recipe(dataset, sketch)
    if recipe == AUTO:
        return usual
    if not config.get("stages"):
        require_choice("recipe", recipe, tuple(options_of("recipe")))
    if recipe in options_of("recipe") and recipe not in kind.recipes:
        raise UserError(f"recipe={recipe} does not learn from {kind.name}. These do: {', '.join(kind.recipes)}.")
    if recipe == "autoregressive" != usual and not config.sketch.like and config.privacy.epsilon is None:
        raise UserError(
            "recipe=autoregressive needs the products in a table's sketch. This one has none, as it is of an "
            "earlier release, of noisy rows or private for a mixture. Use recipe=mixture."
        )
    return recipe


def _prepare_direct(dataset: Dataset | None, sketch: Sketch | None, privacy: Privacy | None) -> None:
    if privacy is not None:
        raise UserError("recipe=direct trains on the data itself, and cannot be private.")
    if sketch is not None or dataset is None:
        raise UserError("recipe=direct trains on the data itself. For a sketch, leave the recipe out.")
    if dataset.noise_sigma:
        raise UserError("recipe=direct needs clean images, traces or rows. For noisy ones, leave the recipe out.")
    dataset.keep_validation_apart()


def description_of(run: Run) -> str:
    """Returns a few words on what the run has learned from."""
    data = run.data
    if data.privacy is not None:
        return "a private sketch"
    if run.config.sketch.file:
        return f"the sketch {Path(run.config.sketch.file).name}"
    if data.dataset is None or isinstance(run.source, Sketch):
        return "a sketch"
    return "a stream" if data.stream else data.dataset.describe()
