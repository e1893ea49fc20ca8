"""The default and the bounds of each setting, for Python and for Hydra alike.

A constructor takes its defaults from a section here, and checks its arguments by making one.
`python scripts/config_files.py` lists the same settings in conf/.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, ClassVar

from clsgd_lightning.errors import UserError, require_choice, require_count, require_positive

AUTO = "auto"
CROSS_VALIDATED = "cross_validated"
MAX_SKETCH_SIZE = 4_000_000
_PRECISIONS = ("32", "32-true", "bf16", "bf16-mixed", "16", "16-mixed")

Check = Callable[[str, Any], Any]


def setting(default: Any, check: Check | None = None, *, also: tuple[Any, ...] = (), **config: Any) -> Any:
    """`also` lists values that need no check.

    `config` may give a `note` for conf/, a setting whose value it `follows` by default, and `is_fixed=True` if no
    recipe and no kind of data has another default for it. All but those are `auto` in conf/.
    """
    return field(default=default, metadata={"check": check, "also": (default, *also), **config})


def count(default: Any, least: int = 1, most: int | None = None, **more: Any) -> Any:
    return setting(default, partial(require_count, minimum=least, maximum=most), **more)


def number(default: Any, allow_zero: bool = False, **more: Any) -> Any:
    return setting(default, partial(require_positive, allow_zero=allow_zero), **more)


def choice(default: str, *others: str, **more: Any) -> Any:
    return setting(default, lambda name, value: require_choice(name, str(value), (default, *others)), **more)


def _switch(name: str, value: object) -> bool:
    if value not in (True, False):
        raise UserError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def checked_seed(value: object, name: str = "seed") -> int:
    return require_count(name, value, 0, 2**63 - 1)


@dataclass(frozen=True)
class Section:
    """The settings under one key of the config. Making one checks its values, and turns text into numbers."""

    key: ClassVar[str]

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            is_exempt = any(type(value) is type(other) and value == other for other in entry.metadata["also"])
            if entry.metadata["check"] and not is_exempt:
                object.__setattr__(self, entry.name, entry.metadata["check"](f"{self.key}.{entry.name}", value))


@dataclass(frozen=True)
class Sketch(Section):
    key = "sketch"
    size: int = count(10_000, 1, MAX_SKETCH_SIZE, also=(None,), note="m; what suits the data, or the budget")
    seed: int = setting(0, lambda name, value: checked_seed(value, name), follows="${seed}")
    min_count: int = count(5, 1, note="a word or a number that fewer of a table's rows have is not stored")
    file: str | None = setting(None, is_fixed=True, note="train on this sketch, instead of sketching the dataset")
    like: str | None = setting(
        None, is_fixed=True, note="reuse this sketch's frequencies, so that their moments add up"
    )
    cache: str | None = setting(None, is_fixed=True, note="null: the user's cache folder")


@dataclass(frozen=True)
class Privacy(Section):
    """The sketch's differential privacy; see docs/privacy.md."""

    key = "privacy"
    epsilon: float | None = number(None, is_fixed=True, note="null: an exact sketch")
    delta: float = number(1e-6, is_fixed=True)
    bounds: Any = setting(
        None, is_fixed=True, note="for tables: {age: [18, 90], sex: [f, m]}, or [LOW, HIGH], or a list of pairs"
    )


@dataclass(frozen=True)
class Prior(Section):
    key = "prior"
    sigma_range: Any = setting(
        None, note="[lowest, highest]; null: a third of the lowest evaluated σ to twice the highest"
    )
    scale_invariant: bool = setting(
        False, note="whether the signal looks alike at any contrast, as images and sounds do"
    )


@dataclass(frozen=True)
class Mixture(Section):
    key = "mixture"
    components: Any = count(
        32, 1, 4096, also=(AUTO, CROSS_VALIDATED), note="for images, 128 with means; for tables, cross_validated"
    )
    scales: Any = count(1, 1, 16, also=(AUTO,), note="for sounds and images without means, 3")
    means: Any = setting(AUTO, _switch, note="of patches and frames; true for patches up to 5×5")
    widening: float = number(0.01, True, note="of their covariances, with means")
    steps: int = count(1500, 0)
    frequencies: int = count(1024)
    learning_rate: float = number(0.02)


@dataclass(frozen=True)
class Correction(Section):
    """CL-SGD learns r in μ = q·exp(−r), where q is the mixture."""

    key = "correction"
    widths: Any = setting((96, 96, 96))


@dataclass(frozen=True)
class WarmStart(Section):
    """The network is taught the mixture, by score matching."""

    key = "warm_start"
    steps: int = count(1500, 0)
    points: int = count(1024, 16)
    learning_rate: float = number(3e-3)
    matrix_rate: float | None = number(0.02, also=(None,))


@dataclass(frozen=True)
class Distillation(WarmStart):
    """The same for the corrected mixture. It follows `warm_start` unless it is set."""

    key = "distillation"
    steps: int = count(WarmStart.steps, 0, follows="${warm_start.steps}")
    points: int = count(WarmStart.points, 16, follows="${warm_start.points}")
    learning_rate: float = number(WarmStart.learning_rate, follows="${warm_start.learning_rate}")
    matrix_rate: float | None = number(WarmStart.matrix_rate, also=(None,), follows="${warm_start.matrix_rate}")


@dataclass(frozen=True)
class Synthesis(Section):
    """CL-SGD on the samples of one signal."""

    key = "synthesis"
    steps: int = count(1400, 0, note="another name for trainer.max_steps")
    side: int = count(192, 32, 4096, note="of the image; a trace has side² samples")
    frequencies: int = count(96, note="fitted at each step")
    learning_rate: float = number(
        0.25, note="another name for optimizer.learning_rate: a fraction of the samples' range"
    )
    every: int = count(2, 1, 16, note="the gradient comes from one row of patches in so many")


@dataclass(frozen=True)
class ScoreMatching(Section):
    """The convolutional prior learns to denoise."""

    key = "score_matching"
    steps: int = count(2000)
    crops: int = count(4)
    crop_side: int = count(32, 4)
    learning_rate: float = number(0.03)
    matrix_rate: float | None = number(0.02, also=(None,), note="a high one can collapse on smooth images")
    caution: float = number(
        1.0, note="a factor on both rates, where a packaged network learns from shaded or private images"
    )
    real_noise: bool = setting(True, _switch, note="for images: also correlated and signal-dependent noise, and JPEG's")
    pretrained: bool = setting(
        True, _switch, note="for images: start from a packaged network, if its sizes are the same"
    )


@dataclass(frozen=True)
class Autoregressive(Section):
    """The prior of a table."""

    key = "autoregressive"
    width: int = count(64, 1, 4096, note="of the two hidden layers of each column's network")


@dataclass(frozen=True)
class Batch(Section):
    key = "batch"
    points: int = count(1024, 2, note="P, over all ranks")
    frequencies: int | None = count(2048, also=(None,), note="fitted at each step; null: all")
    background: float = number(0.1, True, note="for sampler=mixture: the fraction of points from one broad Gaussian")
    points_per_axis: int = count(20, 2, note="for algorithm=grid")


@dataclass(frozen=True)
class Optimizer(Section):
    """CL-SGD's optimiser. +optimizer._target_=torch.optim.AdamW takes another, with its arguments beside it."""

    key = "optimizer"
    learning_rate: float = number(5e-3)
    matrix_rate: float | None = number(None, note="Muon's rate for weight matrices; null: Adam for all")


@dataclass(frozen=True)
class Trainer(Section):
    """These, and any other argument of Lightning's Trainer, as +trainer.NAME=…"""

    key = "trainer"
    max_steps: int = count(400, 0, note="of CL-SGD")
    precision: str = choice("32-true", *(name for name in _PRECISIONS if name != "32-true"))
    checkpoint_seconds: float = number(60, True, is_fixed=True)
    timeout_seconds: float = number(1800, is_fixed=True, note="how long a rank waits for the others")
    progress: bool = setting(True, is_fixed=True)


@dataclass(frozen=True)
class Denoiser(Section):
    key = "denoiser"
    method: str = choice(AUTO, "posterior", "variational", note="or variational; posterior wherever it is tractable")
    strength: Any = number(None, also=("tuned",), note='or "tuned" on validation data; null tunes λ alone')
    quality: str = choice("default", "fast", "best", note="fast, default or best, for images")
    whiten_bands: bool = setting(True, note="the data term knows that noise in audio bands is correlated")


@dataclass(frozen=True)
class Evaluation(Section):
    key = "evaluation"
    sigmas: Any = setting(None, note="null, for points: 0.3 and 0.4 of each column's standard deviation")
    baselines: bool = setting(True, is_fixed=True)


SECTIONS: tuple[type[Section], ...] = (
    *(Sketch, Privacy, Prior, Mixture, Correction, WarmStart, Distillation, Synthesis, ScoreMatching),
    *(Autoregressive, Batch, Optimizer, Trainer, Denoiser, Evaluation),
)

# The sections below are the options of config groups.


@dataclass(frozen=True)
class Algorithm(Section):
    key = "algorithm"
    alpha: float | None = number(None, note="null: the estimator normalises the density")


@dataclass(frozen=True)
class Unbiased(Algorithm):
    alpha_ramp: float = number(0.5, True)
    second_grid: str = choice("fresh", "previous", note="or previous, as in the paper")
    trust: float = number(1.0, True)


@dataclass(frozen=True)
class Images(Section):
    key = "dataset"
    vectors: str = choice("patches", "cubes", "pixels")
    patch_size: Any = count(7, 2, 32, also=(AUTO,))
    patches: int | None = count(500_000, also=(None,))
    scales: int = count(1, 1, 6)


@dataclass(frozen=True)
class Audio(Section):
    key = "dataset"
    vectors: str = choice("frames", "bands")
    frame_size: int = count(32, 2)
    frames: int | None = count(500_000, also=(None,))


@dataclass(frozen=True)
class Traces(Section):
    key = "dataset"
    taps: int = count(13, 3, 64)
    strides: Any = setting((1, 4, 16))
    windows: int | None = count(400_000, also=(None,))
    rate: float | None = number(None)


@dataclass(frozen=True)
class Spiral(Section):
    key = "dataset"
    points: int = count(1_000_000, 2)
    test_points: int = count(5000)
