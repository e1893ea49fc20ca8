"""A kind of data: how it is cut into vectors, learned, restored, scored and shown. The kinds are in kinds/."""

from __future__ import annotations

import pkgutil
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from clsgd_lightning.errors import UserError, require_choice
from clsgd_lightning.formats.traces.channel import TRACE_AXES

if TYPE_CHECKING:
    from pathlib import Path

    from clsgd_lightning.evaluation.draws import Draws
    from clsgd_lightning.evaluation.metrics import Denoiser
    from clsgd_lightning.priors.prior import Prior
    from clsgd_lightning.reporting.html import Media
    from clsgd_lightning.reporting.report import Shown
    from clsgd_lightning.restoration.files import FileWork
    from clsgd_lightning.restoration.options import Request
    from clsgd_lightning.signals.dataset import Dataset, Example
    from clsgd_lightning.signals.layout import Layout
    from clsgd_lightning.signals.streams import Stream
    from clsgd_lightning.sketching.sketch import Sketch

Settings = dict[str, Any]  # by dotted keys, such as "sketch.size"
VECTOR_RECIPES = ("mixture", "warm_start", "correction", "paper", "scratch")  # which learn a density of vectors
# The data itself has more to teach than a synthesis.
STEPS_ON_RAW_SIGNALS = {"trainer.max_steps": 2000, "score_matching.steps": "${trainer.max_steps}"}
_KINDS: dict[str, Kind] = {}


class Kind:
    """Everything that is particular to one kind of data. A subclass with a `name` is a new kind.

    A `Layout` holds that name, and `kind_of(layout)` gives the kind.
    """

    name: ClassVar[str]
    signal: ClassVar[str]  # what the vectors are cut from
    dataset: ClassVar[str]  # the option of the config group that reads such data
    dataset_class: ClassVar[str]  # its public name
    suffixes: ClassVar[tuple[str, ...]]
    has_packaged_data = False  # which the dataset reads if it is given no path
    recipes: ClassVar[tuple[str, ...]] = VECTOR_RECIPES  # those that suit it; the first is its default

    smallest_size = 1
    axes = 1  # that a window spans
    is_centred = False  # the vectors are DCT coefficients, whose density is about symmetric round zero
    is_convolutional = False  # the vectors are windows of raw samples, from which a signal can be synthesised
    is_point_cloud = False  # the vectors are the data, so that their density can be drawn
    has_own_units = False  # the signal cannot be rescaled to suit a prior or another file's noise
    has_full_scale = True  # σ is a fraction of it
    tolerates_bfloat16 = False
    training_contrast: float | None = None  # of a convolutional prior; None is the data's own

    refinements: tuple[str, ...] = ()  # of an `Estimator`, among which validation data chooses
    ranking_side = 256  # of the validation crops that rank a run's stages
    tuned_score = "snr_gain_db"  # that a prior's strength maximises
    needs_tuning = False  # a strength of 1 is not right even for the posterior mean
    no_prior_label = "no prior"  # what a report calls `default_denoiser`

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _KINDS[cls.name] = cls()

    # Vectors

    def describe(self, layout: Layout) -> str:
        raise NotImplementedError

    def dimension(self, layout: Layout) -> int:
        return layout.size

    def check(self, layout: Layout) -> None:
        """Raises UserError for a layout that cannot be."""

    def settings_like(self, layout: Layout) -> dict[str, Any]:
        """Returns the arguments with which the dataset cuts data as `layout` says."""
        return {}

    def stream_head(self, stream: Stream, axes: str | None = None) -> Any:
        """Returns the first chunk of a stream, as the dataset's `data`."""
        return stream.head("audio")

    def dataset_in_memory(self, data: Any, layout: Layout | None, noise_sigma: float) -> Dataset:
        """Returns a dataset whose sketch can join one that has this layout and this noise."""
        settings = self.settings_like(layout) if layout else {}
        return pkgutil.resolve_name(self.dataset_class)(data=data, noise_sigma="auto" if noise_sigma else 0, **settings)

    def contrast(self, planes: np.ndarray) -> float:
        """Returns the contrast of a clean signal (C, H, W), as the denoiser will measure it under noise."""
        raise NotImplementedError

    def noise_covariance(self, layout: Layout) -> np.ndarray | None:
        """Returns the covariance (d, d) that unit white noise has in the vectors, or None if it stays white."""
        return None

    # Training

    def default_recipe(self, dataset: Dataset | None, sketch: Sketch | None) -> str:
        return self.recipes[0]

    def stages(self, recipe: str, listed: dict[str, Any]) -> dict[str, Any]:
        """Returns the stages of a recipe on this data. `listed` are those in the recipe's file."""
        return listed

    def dataset_defaults(self) -> dict[str, Any]:
        """Returns the dataset's arguments in a run, where they differ from its constructor's defaults."""
        return {}

    def defaults(self, layout: Layout, recipe: str, is_private: bool) -> Settings:
        """Returns the settings that suit such data, where they differ from the schema's defaults."""
        return {}

    # Restoring

    def for_array(self, axes: str | None, rate: Any) -> Kind:
        """Returns the kind of an array that `denoise` gets with a prior of this kind and these arguments."""
        return kind_named("traces") if str(axes).upper() in TRACE_AXES else self

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Request) -> tuple[np.ndarray, list[str]]:
        """Returns the denoised array, and the doubts about it."""
        raise NotImplementedError

    def file_work(self) -> type[FileWork]:
        """Returns the class that denoises such a file."""
        raise NotImplementedError

    # Scoring

    def clean_signals(self, path: Path, layout: Layout, request: Request) -> list[np.ndarray]:
        """Returns the signals in a file, to score a prior on."""
        raise NotImplementedError

    def check_scoring(self, prior: Prior, examples: Sequence[Example], sigma: float) -> None:
        """Raises UserError, or warns, if a user's examples or σ do not suit the prior."""

    def trimmed(self, clean: np.ndarray, side: int) -> np.ndarray:
        """Returns about side² samples of a signal, so that a search stays quick."""
        return clean[: side**2]

    def with_noise_scales(self, layout: Layout, examples: list[Example], is_relative: bool) -> list[Example]:
        """Returns the examples, each with how its noise is shared out. A σ that `is_relative` is not the user's own."""
        return examples

    def standardise(self, prior: Prior, examples: list[Example]) -> tuple[Prior, list[Example]]:
        """Returns the prior and the examples in the sketch's coordinates."""
        return prior, examples

    def noisy_contrast(self, noisy: np.ndarray, sigma: float) -> float | None:
        """Returns the contrast that the denoiser measures in a noisy example, or None if it measures none."""
        return None

    def denoiser_to_score(self, prior: Prior) -> Denoiser | None:
        """Returns the function that scores are of, if that is not `denoise`."""
        return None

    def default_denoiser(self) -> Denoiser | None:
        """Returns what denoises such a signal when the user has no prior."""
        return None

    def axes_of(self, clean: np.ndarray) -> str | None:
        """Returns the axes of an example, as `denoise` takes them."""
        return None

    def scores(self, clean: np.ndarray, noisy: np.ndarray, estimate: np.ndarray) -> dict[str, float]:
        """Returns the scores of an estimate, other than its gain in SNR."""
        return {}

    def scores_of_prior(self, prior: Prior, clean: np.ndarray, noisy: np.ndarray, sigma: float) -> dict[str, float]:
        """Returns the scores that need more of the prior than its estimate."""
        return {}

    def baselines(self, prior: Prior, validation: Sequence[Example], sigma: float) -> dict[str, Denoiser]:
        """Returns other denoisers, at their best settings on validation data."""
        return {}

    def checked_draws(self, prior: Prior, sketch: Sketch | None, examples: list[Example]) -> Draws | None:
        """Returns how a prior's samples compare with the data, or None if it is not for sampling."""
        return None

    # Showing

    def preview(self, signal: np.ndarray) -> np.ndarray:
        """Returns a synthesised signal as a picture, with values from 0 to 1."""
        raise NotImplementedError

    def points_of(self, layout: Layout, clean: np.ndarray) -> np.ndarray | None:
        """Returns the points of an example, if their density can be drawn."""
        return None

    def media(self, layout: Layout, shown: Shown) -> list[Media]:
        """Returns pictures and sounds of one test example."""
        raise NotImplementedError


@cache
def all_kinds() -> dict[str, Kind]:
    package = import_module("clsgd_lightning.kinds")
    for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        import_module(module.name)
    return _KINDS


def kind_named(name: str) -> Kind:
    return all_kinds()[require_choice("dataset.vectors", name, tuple(all_kinds()))]


def kind_of(layout: Layout) -> Kind:
    return kind_named(layout.kind)


def kinds_of(signal: str) -> list[Kind]:
    """Returns the kinds that are cut from a signal, such as "images"."""
    return [kind for kind in all_kinds().values() if kind.signal == signal]


def require_signal(layout: Layout, signal: str, what: str, remedy: str = "") -> None:
    """Refuses a prior of another signal. `what` needs that signal, and starts the message."""
    if layout.signal != signal:
        raise UserError(f"{what} needs a prior of {signal}, and this one is for {layout}. {remedy}".strip())
