"""What every prior offers: a value and a gradient, at a noise level."""

import inspect
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Generator, Tensor, nn

from clsgd_lightning.errors import UserError, require_choice, require_count, require_positive
from clsgd_lightning.formats.container import require_shapes
from clsgd_lightning.priors.choices import QUALITY_NAMES
from clsgd_lightning.priors.drawing import ruled_rows
from clsgd_lightning.priors.tables import drawn_points, vectors_and_log_slopes, with_gaps_and_given
from clsgd_lightning.signals.kind import require_signal
from clsgd_lightning.signals.layout import Layout

NON_LOCAL = "pooling"  # as prior files spell it
REFINEMENTS = (NON_LOCAL, "passes", "fine")
MAX_QUADRATURE_DIMENSION = 3  # beyond it, too few points of a box fall where the density is
QUADRATURE_POINTS = 1 << 15
SigmaRange = tuple[float, float]
_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class UnnormalisedWarning(UserWarning):
    """`log_prob` is known only up to a constant.

    That is so for a network in more than three dimensions that was trained without a mixture.

    Examples
    --------
    >>> import warnings
    >>> prior = NetworkPrior(ReluNetwork(5), Layout("points", 5))
    >>> with warnings.catch_warnings(action="ignore", category=UnnormalisedWarning):
    ...     prior.log_prob(np.zeros((2, 5))).shape
    (2,)
    """


def dotted_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _is_plain(value: object) -> bool:
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True


def _remembering_arguments(construct: Callable[..., None]) -> Callable[..., None]:
    @wraps(construct)
    def remember(self: Any, *arguments: Any, **keywords: Any) -> None:
        vars(self).setdefault("_made_with", (arguments, keywords))  # the first call is the subclass's own
        construct(self, *arguments, **keywords)

    return remember


def checked_range(sigma_range: object) -> SigmaRange:
    if not isinstance(sigma_range, list | tuple) or len(sigma_range) != 2:
        raise UserError(f"The range of σ must be [lowest, highest], not {sigma_range!r}.")
    low, high = (require_positive("Each end of the range of σ", end) for end in sigma_range)
    if low > high:
        raise UserError(f"The range of σ must be [lowest, highest], not [{low:g}, {high:g}].")
    return low, high


@dataclass(frozen=True)
class Estimator:
    """How a prior denoises a noisy v.

    Parameters
    ----------
    method
        "posterior" gives v + s·(E[u | v] − v). "variational" gives the minimiser of ‖u − v‖² + λR(u) with λ = 2σ²s, so
        that s = 1 is the MAP estimate.
    strengths
        (σ, s) pairs chosen on validation data. s is interpolated between them, and is 1 without any.
    whiten_bands
        On audio bands, whose noise is correlated, measure ‖u − v‖² by that noise's covariance.
    quality
        The effort spent on images, unless the caller asks for another.
    refinement
        What follows the first pass over an image. "pooling" is non-local filtering, which suits photographs; "passes"
        is more passes; "fine" is more passes at full size alone, for images that look different at half size. For
        traces, "pooling" also takes the mean of what repeats, and "fine" is the network alone.
    contrast
        The range of the training images. Each image is brought to it, so that its own units do not matter.
    share
        The fraction of the result that comes from this prior. The rest is what `denoise` gives without one.

    Examples
    --------
    >>> round(Estimator(strengths=((0.1, 1.0), (0.4, 4.0))).strength(0.2), 6)
    2.0
    """

    method: str = "posterior"
    strengths: tuple[tuple[float, float], ...] = ()
    whiten_bands: bool = True
    quality: str = "default"
    refinement: str = NON_LOCAL
    contrast: float = 0.8
    share: float = 1.0

    def __post_init__(self) -> None:
        require_choice("denoiser.method", self.method, ("posterior", "variational"))
        require_choice("denoiser.quality", self.quality, QUALITY_NAMES)
        require_choice("The refinement", self.refinement, REFINEMENTS)
        object.__setattr__(self, "contrast", require_positive("The contrast", self.contrast))
        if require_positive("The share", self.share, allow_zero=True) > 1:
            raise UserError(f"The share must be at most 1, not {self.share}.")
        pairs = [(require_positive("σ", sigma), require_positive("The strength", s)) for sigma, s in self.strengths]
        object.__setattr__(self, "strengths", tuple(sorted(pairs)))

    def strength(self, sigma: float) -> float:
        if not self.strengths:
            return 1.0
        return math.exp(np.interp(math.log(sigma), *np.log(self.strengths).T))


class Prior(nn.Module):
    """R(x, σ) = −log of the density of the data plus noise σ, up to a constant.

    Call it as `prior(x, sigma)` for R, or `prior.gradient(x, sigma)` for ∇R. x (P, d) and σ are in the units of
    the layout's vectors. `prior.estimator` says how it denoises.

    A prior of points is also a density in the data's own units: `prior.sample(count, seed=None, given=None)` gives
    rows, `prior.sample_frame` the same as a pandas frame, and `prior.log_prob(rows)` their log-density.

    A subclass that sets `draws_own_grid = True` is normalised, and has a `draw`, whose points CL-SGD takes as its grid.

    A subclass of your own is saved as its `state_dict` and the arguments that it was made with, if those are plain
    values, its layout, or tensors that it keeps under the same names. Otherwise override `describe` and `restored`.

    Parameters
    ----------
    layout
        What its vectors are.
    sigma_range
        (lowest, highest) that it was trained for. None means that R ignores σ.

    Examples
    --------
    >>> load_prior()(torch.zeros(5, 48), 0.1).shape
    torch.Size([5])
    """

    subclasses: ClassVar[dict[str, type["Prior"]]] = {}
    draws_own_grid = False
    fills_gaps = False  # its `posterior_rows` takes a table's rows as they are, with gaps and in their own units
    is_convolutional = False  # it takes whole signals, and not their vectors
    jpeg = 0.0  # 1 in a copy that is meant for an image with JPEG's artefacts

    def __init_subclass__(cls) -> None:
        Prior.subclasses[dotted_name(cls)] = cls
        if cls.describe is Prior.describe:
            cls.__init__ = _remembering_arguments(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, layout: Layout, sigma_range: SigmaRange | None) -> None:
        super().__init__()
        self.layout = layout
        self.sigma_range = None if sigma_range is None else checked_range(sigma_range)
        self.estimator = Estimator()
        self.notes: dict[str, str] = {}

    @property
    def device(self) -> torch.device:
        return next(chain(self.buffers(), self.parameters()), torch.empty(0)).device

    @property
    def reach(self) -> int:
        """How many samples away from its patch the denoiser looks."""
        return 0

    @property
    def is_explicit(self) -> bool:
        """Whether its value is a regularizer: one whose gradient is `gradient`."""
        return True

    @property
    def measures_noise(self) -> bool:
        """Whether it has a gauge of its own, which reads the noise in an image."""
        return False

    @property
    def synthesised(self) -> Tensor | None:
        """The signal that was synthesised from its sketch, if it was trained on one."""
        return None

    def describe(self) -> dict[str, Any]:
        """This class's part of a prior's file, beside the `state_dict`. JSON must be able to hold it."""
        arguments, keywords = vars(self)["_made_with"]
        given = inspect.signature(type(self).__init__).bind(self, *arguments, **keywords).arguments
        described: dict[str, Any] = {"arguments": {}, "layouts": [], "tensors": []}
        for name, value in list(given.items())[1:]:
            if isinstance(value, Layout):
                described["layouts"].append(name)
            elif isinstance(value, Tensor) and name in self.state_dict():
                described["tensors"].append(name)
            elif _is_plain(value) and inspect.signature(type(self).__init__).parameters[name].kind in _NAMED:
                described["arguments"][name] = value
            else:
                raise UserError(
                    f"{type(self).__name__} cannot be saved, because of its argument {name}. "
                    "Make that a plain value, or override describe() and restored()."
                )
        return described

    @classmethod
    def restored(
        cls, tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any], network_class: type | None
    ) -> Self:
        """From the `state_dict` and the description. A file may be damaged: raise ValueError for what cannot be."""
        arguments = dict.fromkeys(description["layouts"], layout) | description["arguments"]
        prior = cls(**arguments | {name: tensors[name] for name in description["tensors"]})
        prior.load_state_dict(tensors)
        return prior

    def load_exactly(self, tensors: dict[str, Tensor]) -> None:
        require_shapes(tensors, {name: tuple(value.shape) for name, value in self.state_dict().items()})
        self.load_state_dict(tensors)

    def smoothing(self, sigma: float | None) -> float:
        """σ, or else the lowest that the prior knows."""
        return sigma or (self.sigma_range[0] if self.sigma_range else 0.0)

    def forward(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        """R, of shape (P,)."""
        raise NotImplementedError

    def gradient(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        """∇R, of shape (P, d), detached."""
        with torch.inference_mode(False), torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            return torch.autograd.grad(self(x, sigma).sum(), x)[0]

    def log_ratio_to_proposal(self, x: Tensor, sigma: float) -> Tensor:
        """Returns log μ − log q (P,), for a prior that corrects the mixture q from which x was drawn."""
        raise NotImplementedError

    def denoising_method(self, asked: str) -> str:
        """Returns the `Estimator`'s method for this prior, when `denoiser.method` is `asked`."""
        if self.sigma_range is not None and not self.draws_own_grid:
            return "posterior"  # by Tweedie's formula
        if type(self).draw is Prior.draw:
            return "variational"
        usual = "posterior" if self.layout.dimension <= MAX_QUADRATURE_DIMENSION else "variational"
        return usual if asked == "auto" else asked

    def quadrature(self) -> tuple[Tensor, Tensor]:
        """Returns nodes (n, d) and the logarithms of their weights, for integrals over the density."""
        try:
            nodes = self.seeded_draw(QUADRATURE_POINTS, 0)
        except NotImplementedError as error:
            raise UserError(
                f"{type(self).__name__} takes no σ, so its posterior mean needs a method draw(). "
                'Add one, or give it estimator = Estimator("variational").'
            ) from error
        return nodes, nodes.new_zeros(len(nodes))

    def posterior_rows(self, points: np.ndarray, sigmas: np.ndarray, fills: bool = False) -> np.ndarray:
        """Returns the estimates of rows (n, d) with gaps and with noise σ (d,), if the prior `fills_gaps`."""
        raise NotImplementedError

    def draw(self, count: int, generator: Generator) -> Tensor:
        """Draws vectors (count, d) from the density. The generator is on the CPU."""
        raise NotImplementedError

    def seeded_draw(self, count: int, seed: int) -> Tensor:
        """`draw`, with torch's own generators seeded too, since its distributions take no other."""
        device = self.device
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            if device.type == "cuda":
                torch.cuda.default_generators[device.index].manual_seed(seed)
            return self.draw(count, torch.default_generator.manual_seed(seed))

    def repeatable_draw(self, count: int, generator: Generator) -> Tensor:
        """`draw`, as a function of the generator alone."""
        if not self.draws_own_grid:
            return self.draw(count, generator)
        return self.seeded_draw(count, int(torch.randint(2**62, (), generator=generator)))

    def log_density(self, x: Tensor) -> Tensor:
        """log μ (P,), at vectors (P, d)."""
        if self.draws_own_grid:
            return -self(x)
        raise NotImplementedError

    def points(self, count: int, generator: Generator, given: Mapping[int, np.ndarray] | None = None) -> np.ndarray:
        """Draws rows (count, d) in the data's units, with codes for words. `given` holds ranges (k, 2) by place."""
        if given and not self.layout.marginals:
            raise UserError("Only the prior of a table draws rows with given columns.")

        def draw(size: int) -> np.ndarray:
            return with_gaps_and_given(
                drawn_points(self.repeatable_draw, self.layout, size, generator), self.layout, given or {}, generator
            )

        return ruled_rows(draw, self.layout, count, given or {})

    def log_prob_of_points(self, points: np.ndarray) -> np.ndarray:
        """`log_prob` of rows (n, d) with codes for words. It is NaN for a row with a gap."""
        whole = np.isfinite(points).all(axis=1)
        values = np.full(len(points), np.nan)
        if whole.any():
            vectors, log_slopes = vectors_and_log_slopes(self.repeatable_draw, self.layout, points[whole])
            values[whole] = self.log_density(vectors.to(self.device)).cpu().double().numpy() + log_slopes
        return values

    @torch.no_grad()
    def _seeded_points(self, count: int, seed: int | None, given: Mapping[Any, Any] | None) -> tuple[np.ndarray, int]:
        from clsgd_lightning.signals.rows import given_ranges  # with the readers, which training does not need

        require_signal(self.layout, "points", "sample")
        seed = int(torch.randint(2**62, ())) if seed is None else require_count("seed", seed, 0, 2**63 - 1)
        ranges = given_ranges(given or {}, self.layout)
        return self.points(require_count("count", count), torch.Generator().manual_seed(seed), ranges), seed

    def sample(self, count: int, seed: int | None = None, given: Mapping[Any, Any] | None = None) -> np.ndarray:
        """Returns rows (count, d) in the data's units and the order of `layout.columns`. Without a seed they differ.

        They are floats, or objects if some columns hold words or dates. `given` fixes some columns, by name or by
        place: to a value, to a range (low, high), or to any of a list of words.
        """
        from clsgd_lightning.signals.rows import with_words

        points, seed = self._seeded_points(count, seed, given)
        return with_words(points, self.layout, seed)

    def sample_frame(self, count: int, seed: int | None = None, given: Mapping[Any, Any] | None = None) -> Any:
        """Returns the rows of `sample` as a pandas frame, with the names, the order and the types of the table's."""
        from clsgd_lightning.formats.tables.writing import frame_of

        points, seed = self._seeded_points(count, seed, given)
        return frame_of(points, self.layout.columns, self.layout.fields, seed)

    @torch.no_grad()
    def log_prob(self, rows: Any) -> np.ndarray:
        """The log-density (n,) at rows (n, d) or a data frame, in the data's units.

        It is normalised, unless an `UnnormalisedWarning` says otherwise. A gap or an unknown word gives NaN, unless the
        prior has learned gaps in that column.
        """
        from clsgd_lightning.signals.rows import points_in

        require_signal(self.layout, "points", "log_prob")
        return self.log_prob_of_points(points_in(rows, self.layout))
