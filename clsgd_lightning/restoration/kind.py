"""What a kind of signal answers for itself. The kinds are in kinds/, since they use every folder below that."""

import pkgutil
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from clsgd_lightning.errors import require_choice
from clsgd_lightning.signals.cuts import usual_cut

_KINDS: dict[str, "Kind"] = {}


class Kind:
    """How one kind of vectors is restored, scored and shown. A subclass has the `name` of a `Cut`.

    A `layout` is a `Layout` whose `kind` is that name.
    """

    name: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]]
    usual: Mapping[str, Any] = {}  # for settings that are `auto`, where the schema's default does not suit
    left_to_the_data: tuple[str, ...] = ()  # settings of the dataset that it fills in itself
    has_full_scale = True  # σ is a fraction of it
    refinements: tuple[str, ...] = ()  # of an `Estimator`, among which validation data chooses
    ranking_side = 256  # of the validation crops that rank a run's stages
    tuned_figure = "snr_gain_db"

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _KINDS[cls.name] = cls()

    def usual_for(self, layout: Any) -> Mapping[str, Any]:
        return self.usual

    def clean_signals(self, path: Path, layout: Any, request: Any) -> list[np.ndarray]:
        """Those in a file, to score a prior on."""
        raise NotImplementedError

    # Restoring

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Any) -> tuple[np.ndarray, list[str]]:
        """The result, and the doubts about it."""
        raise NotImplementedError

    def file_work(self) -> Any:
        """The subclass of `FileWork` for such files."""
        raise NotImplementedError

    # Scoring

    def trimmed(self, clean: np.ndarray, side: int) -> np.ndarray:
        """About side² samples of it, so that a search stays quick."""
        return clean[: side**2]

    def to_score(self, layout: Any, examples: list[Any], is_relative: bool) -> list[Any]:
        """The examples, each with how its noise is shared out. A σ that `is_relative` is not the user's own."""
        return examples

    def as_sketched(self, prior: Any, examples: list[Any]) -> tuple[Any, list[Any]]:
        """The two in the form in which the denoiser is the prior's own, to choose among priors."""
        return prior, examples

    def checked_draws(self, prior: Any, sketch: Any, examples: list[Any]) -> Any:
        """How a prior's samples compare with the data, as `Draws`. None if that is not its use."""
        return None

    def axes_of(self, clean: np.ndarray) -> str | None:
        """Of an example, as `denoise` takes them."""
        return None

    def figures(self, clean: np.ndarray, noisy: np.ndarray, estimate: np.ndarray) -> dict[str, float]:
        """Beside the gain in SNR."""
        return {}

    def figures_of_prior(self, prior: Any, clean: np.ndarray, noisy: np.ndarray, sigma: float) -> dict[str, float]:
        return {}

    def baselines(self, prior: Any, validation: Sequence[Any], sigma: float) -> dict[str, Callable[..., np.ndarray]]:
        """Other denoisers, at their best settings on validation data."""
        return {}

    def reference(self) -> Callable[..., np.ndarray] | None:
        """What denoises such a signal when the user has no prior."""
        return None

    # Showing

    def preview(self, signal: np.ndarray) -> np.ndarray:
        """A synthesised signal as a picture from 0 to 1."""
        raise NotImplementedError

    def seen_points(self, layout: Any, clean: np.ndarray) -> np.ndarray | None:
        """The points of an example, if their density can be drawn."""
        return None

    def media(self, layout: Any, shown: Any) -> list[Any]:
        """Pictures and sounds of one test example, which is a `Shown`."""
        raise NotImplementedError


@cache
def _import_kinds() -> None:
    package = import_module("clsgd_lightning.kinds")
    for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        import_module(module.name)


def kind_named(name: str) -> Kind:
    _import_kinds()
    return _KINDS[require_choice("The kind of vectors", name, tuple(_KINDS))]


def kind_of(layout: Any) -> Kind:
    return kind_named(layout.kind)


def usual_kind(signal: str) -> Kind:
    """The first that is cut from that signal."""
    return kind_named(usual_cut(signal).name)
