"""The model of a synthesis: the samples of an image or a trace, whose overlapping windows are the grid.

A sketch says little about a density in dozens of dimensions. But patches that overlap must agree, and an image
whose patches have the data's sketch comes to look like the data.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.dct import patch_basis
from clsgd_lightning.compute.spans import even_cuts
from clsgd_lightning.errors import UserError, require_choice
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.taps import as_planes, as_signal
from clsgd_lightning.sketching.fourier.features import require_fourier
from clsgd_lightning.sketching.fourier.image_sketch import SIDE_STEP, patch_sums, smoothing_filters
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.arguments import stored_by_arguments
from clsgd_lightning.training.datamodule import Batch, Grid
from clsgd_lightning.training.estimators import ESTIMATORS, UnbiasedCLSGD
from clsgd_lightning.training.model import POOR_SKETCH_ERROR, STEPS_TO_JUDGE, GridSketch, History, Model
from clsgd_lightning.training.stage import checkpoint_header
from clsgd_lightning.training.steps import generator_for
from clsgd_lightning.training.targets import Target, relative_error

_FIRST_NOISE = 0.02  # of the range of the pixels
_WIDEST_RANGE = 10  # in deviations of a pixel; steps that suit a few far outliers would drown the rest
_NOISE_IN_BOUNDS = 3.0  # in σ: how far, at least, noise has pushed the data's bounds outwards
_VARIANCE_FLOOR = 0.02  # on 1 − |z|², or frequencies that see only flat areas would take all the weight
_INDEPENDENT_PATCHES = 1000  # what an image's overlapping ones are worth, against a private sketch's noise
# The rate holds, and then falls. Its noise lets strokes move and merge, as heat does in annealing.
_COOLING = 0.7
_LAST_RATE = 0.02
_LOWEST_FREQUENCY = 0.02  # in cycles a sample; below it, L amplifies no further
_SLOWER_IF_STEEP = 0.1  # the factor on the rate for the steepest spectra
_NORM_EXPONENT = 1.5  # on 1/‖ω‖; at 1 every frequency pulls the pixels equally, and more favours broad shapes


@stored_by_arguments
class Pixels(Model, nn.Module):
    """μ is the distribution of the overlapping windows of one periodic image or trace, and θ is its samples.

    The grid p is one row of windows in `every`. The second grid q is all of the rows, so it is exact.

    Real signals have steep spectra and correlated channels, which Adam fits badly. So Adam moves a whitened field, and
    the signal follows by L·field. L comes from the sketch's second moments.

    Parameters
    ----------
    sketch
        A sketch of "pixels" or "traces", at `Windowed` frequencies. One of "patches" works too, less well.
    side
        The side of the image, a multiple of 32. A trace has side² samples.
    every
        The grid p holds one row of windows in so many.
    seed
        The seed of the faint noise that the image starts as.

    References
    ----------
    Schellekens and Jacques (2020), Compressive learning of generative networks.

    Examples
    --------
    >>> sketch = sketch_dataset(ImageDataset(data=np.random.rand(40, 40), vectors="pixels"), 100, progress=False)
    >>> model = Pixels(sketch, side=32)
    >>> Trainer(max_steps=5, barebones=True).fit(UnbiasedCLSGD(model, 0.25), datamodule=SketchDataModule(sketch))
    >>> model.image.shape
    torch.Size([32, 32])
    """

    name = "synthesis"
    rate_settings = "optimizer.learning_rate"
    to_pixels: Tensor | None
    smoothing: Tensor
    colouring: Tensor
    mixing: Tensor
    bounds: Tensor

    def __init__(
        self, sketch: Sketch, side: int = schema.Synthesis.side, every: int = schema.Synthesis.every, seed: int = 0
    ) -> None:
        super().__init__()
        self.arguments = {"sketch": sketch, "side": side, "every": every, "seed": seed}
        require_fourier(sketch.features, "Synthesis")
        has_means = kind_of(sketch.layout).is_convolutional
        if "synthesis" not in kind_of(sketch.layout).recipes:
            raise UserError(
                f"Synthesis needs a sketch of image patches or of traces, and this one is of {sketch.layout}."
            )
        settings = schema.Synthesis(side=side, every=every)
        self.side, self.every = settings.side, settings.every
        if self.side % SIDE_STEP:
            raise UserError(f"synthesis.side must be a multiple of {SIDE_STEP}, not {self.side}.")

        self.layout = layout = sketch.layout if has_means else Layout("pixels", sketch.layout.size)
        self.register_buffer("to_pixels", None if has_means else patch_basis(layout.size).clone())
        shape = (self.side, self.side) if layout.window[0] > 1 else (1, self.side**2)
        centres, bounds, self.unit = _levels(sketch) if has_means else _levels_without_means(sketch)
        steepness, mixing = _whitening(sketch) if has_means else (0.0, torch.eye(1))
        self.rate_factor = _SLOWER_IF_STEEP**steepness
        self.is_whitened = bool(steepness) or layout.channels > 1
        fixed = {
            "smoothing": torch.view_as_real(smoothing_filters(layout, *shape)),
            "colouring": _colouring(steepness, *shape),
            "mixing": mixing,
            "bounds": bounds[..., None, None] / self.unit,
        }
        for name, tensor in fixed.items():
            self.register_buffer(name, tensor, persistent=False)
        generator = generator_for(schema.checked_seed(seed), "image", -1)
        start = self._coloured(torch.randn(layout.channels, *shape, generator=generator))
        self.pixels = nn.Parameter(as_signal(centres[:, None, None] / self.unit + _FIRST_NOISE * start, layout))

    @property
    def image(self) -> Tensor:
        """The signal in the units of the sketch: (side, side), or (side²,) for a trace, after any axis of channels."""
        return self.unit * self.pixels

    def _coloured(self, field: Tensor) -> Tensor:
        """L·field. L is symmetric."""
        if not self.is_whitened:
            return field
        planes = as_planes(field, self.layout)
        planes = torch.fft.irfft2(torch.fft.rfft2(planes) * self.colouring, planes.shape[1:])
        return (self.mixing[..., None, None] * planes).sum(dim=1).view_as(field)

    def image_sketch(self, target: Target, rows: range, every: int = 1, first: int = 0) -> Tensor:
        """The sketch of the windows that start in `rows`, which the ranks divide. See `patch_sums` for the rest."""
        folded = self.image.view(-1, self.side, self.side)
        filters = torch.view_as_complex(self.smoothing)
        cuts = even_cuts(len(rows), ranks.world_size())
        own_rows = rows[cuts[ranks.rank()] : cuts[ranks.rank() + 1]]
        with torch.autocast(folded.device.type, enabled=False):  # phases need float32
            frequencies = target.frequencies if self.to_pixels is None else target.frequencies @ self.to_pixels
            sums = patch_sums(folded, frequencies, own_rows, every, first, self.layout, filters)
        return ranks.sum_over_ranks(sums) * target.damping / (len(rows) * self.side)

    def sketch(self, grid: Grid, batch: Batch, alpha: float | None = None) -> GridSketch:
        rows = range(self.side) if grid is batch.q else range(batch.step % self.every, self.side, self.every)
        return GridSketch(self.image_sketch(batch.target, rows))

    def on_two_grids(self, batch: Batch, alpha: float | None = None) -> tuple[GridSketch, GridSketch]:
        """Returns the sketches on p and q. Only p's gradient counts, so one pass over q gives both values."""
        values = self.image_sketch(batch.target, range(self.side), self.every, batch.step)
        return GridSketch(values), GridSketch(values.detach())

    def weighted(self, residual: Tensor, target: Target) -> Tensor:
        variances = target.variances(_VARIANCE_FLOOR, _INDEPENDENT_PATCHES)
        return residual * ((target.frequencies.norm(dim=1) * self.unit) ** -_NORM_EXPONENT / variances)

    def rate_at(self, progress: float) -> float:
        return _LAST_RATE + (1 - _LAST_RATE) * min(1, (1 - progress) / _COOLING)

    def before_update(self) -> None:
        """Gives Adam the gradient in the whitened field."""
        assert self.pixels.grad is not None
        self.pixels.grad.copy_(self._coloured(self.pixels.grad))
        self._before = self.pixels.detach().clone()

    def after_update(self, step: int) -> None:
        """Turns Adam's step in the field into one of the signal, within the data's bounds."""
        moved = self._before + self._coloured(self.pixels - self._before) if self.is_whitened else self.pixels
        self.pixels.copy_(as_planes(moved, self.layout).clamp(*self.bounds).view_as(self.pixels))

    def measure(self, batch: Batch) -> dict[str, float]:
        return {"sketch_error": relative_error(self.image_sketch(batch.target, range(self.side)), batch.target)}

    def symptom_of_collapse(self, history: History, finished: bool) -> str | None:
        error = history[-1]["sketch_error"]
        has_failed = finished and history[-1]["step"] >= STEPS_TO_JUDGE and error > POOR_SKETCH_ERROR
        return f"the error on held-back frequencies is {error:.0%} of the sketch" if has_failed else None

    def remedies(self) -> list[str]:
        return ["raise sketch.size"]


class Synthesis(UnbiasedCLSGD):
    """A short way to write `UnbiasedCLSGD(Pixels(sketch, side, every, seed), learning_rate)`, or its naive twin.

    Parameters
    ----------
    sketch, side, every, seed
        As for `Pixels`.
    learning_rate
        The learning rate of Adam, as a fraction of the range of the pixels.
    estimator
        "unbiased" or "naive".

    Examples
    --------
    >>> sketch = sketch_dataset(ImageDataset(data=np.random.rand(40, 40), vectors="pixels"), 100, progress=False)
    >>> stage = Synthesis(sketch, side=32)
    >>> Trainer(max_steps=5, barebones=True).fit(stage, datamodule=SketchDataModule(sketch))
    >>> stage.image.shape
    torch.Size([32, 32])
    """

    name = "synthesis"

    def __init__(
        self,
        sketch: Sketch,
        side: int = schema.Synthesis.side,
        learning_rate: float = schema.Synthesis.learning_rate,
        estimator: str = "unbiased",
        every: int = schema.Synthesis.every,
        seed: int = 0,
    ) -> None:
        super().__init__(Pixels(sketch, side, every, seed), learning_rate)
        self.estimator = require_choice("estimator", estimator, tuple(ESTIMATORS))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        estimator: Any = ESTIMATORS[self.estimator]
        return estimator.training_step(self, batch, batch_idx)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **given: Any) -> Any:
        """A run's synthesis opens as the estimator that it was."""
        saved = checkpoint_header(checkpoint_path, given.get("weights_only", True))
        for estimator in ESTIMATORS.values():
            if (saved.get("stage"), saved.get("class")) == (cls.name, estimator.__name__):
                return estimator.load_from_checkpoint(checkpoint_path, *arguments, **given)
        return super().load_from_checkpoint(checkpoint_path, *arguments, **given)


def _finest(moment: Tensor, layout: Layout) -> Tensor:
    """(C, taps), from a value for each coordinate."""
    return moment.view(len(layout.strides), layout.channels, -1)[0].float()


def _levels(sketch: Sketch) -> tuple[Tensor, Tensor, float]:
    """The mean (C,) and the bounds (2, C) of the clean samples, and the range that steps are measured in."""
    layout = sketch.layout
    low, high = _finest(sketch.low, layout).amin(dim=1), _finest(sketch.high, layout).amax(dim=1)
    margin = (0.4 * (high - low)).clamp_max(_NOISE_IN_BOUNDS * sketch.noise_sigma)
    deviation = float(_finest(sketch.covariance.diag(), layout).mean(dim=1).max().sqrt())
    unit = min(float((high - low - 2 * margin).max()), _WIDEST_RANGE * deviation)
    return _finest(sketch.mean, layout).mean(dim=1), torch.stack([low + margin, high - margin]), unit


def _levels_without_means(sketch: Sketch) -> tuple[Tensor, Tensor, float]:
    deviation = float(sketch.covariance.diag().mean().sqrt())
    return torch.tensor([0.5]), torch.tensor([[-torch.inf], [torch.inf]]), 5 * deviation


def _whitening(sketch: Sketch) -> tuple[float, Tensor]:
    """The exponent a of L's filter |f|^−a, and its matrix (C, C), from the differences between nearby samples.

    Their variance grows as the distance to the power 2H. H is ½ at sharp edges, and 1 in a smooth signal.
    """
    layout = sketch.layout
    channels, taps = layout.channels, math.prod(layout.window)
    covariance = sketch.covariance[: channels * taps, : channels * taps].view(channels, taps, channels, taps)

    def of_differences(lag: int) -> Tensor:
        difference = torch.zeros(taps)
        difference[0], difference[min(lag, layout.size - 1)] = 1, -1
        return torch.einsum("i,aibj,j->ab", difference, covariance, difference)

    # Noise that was taken out leaves little trust in the shortest distance.
    near = 2 if sketch.noise_sigma and layout.size > 4 else 1
    twice_h = math.log2(max(1.0, float(of_differences(2 * near).trace() / of_differences(near).trace())))
    variances, axes = torch.linalg.eigh(of_differences(near))
    mixing = (axes * (variances / variances.max()).clamp_min(1e-4).sqrt()) @ axes.T
    return min(1.0, max(0.0, 1.5 * (twice_h - 1.1))), mixing


def _colouring(steepness: float, height: int, width: int) -> Tensor:
    """L's filter, which keeps the variance of white noise."""
    squares = torch.fft.fftfreq(height)[:, None] ** 2 + torch.fft.rfftfreq(width) ** 2
    gains = (squares + _LOWEST_FREQUENCY**2) ** (-steepness / 2)
    return gains / gains.square().mean().sqrt()
