"""CL-SGD on the pixels of an image, whose overlapping patches are the grid.

A sketch says little about a density in dozens of dimensions. But patches that overlap must agree, and an image
whose patches have the data's sketch comes to look like the data.
"""

from typing import Any

import torch
from torch import Tensor, nn

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.dct import patch_basis
from clsgd_lightning.compute.spans import even_cuts
from clsgd_lightning.errors import TrainingError, UserError
from clsgd_lightning.sketching.image_sketch import SIDE_STEP, patch_sums
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.clsgd import POOR_SKETCH_ERROR, STEPS_TO_JUDGE
from clsgd_lightning.training.datamodule import Batch
from clsgd_lightning.training.stage import Stage
from clsgd_lightning.training.steps import generator_for
from clsgd_lightning.training.targets import Target, Targets, relative_error

_FIRST_NOISE = 0.02  # of the range of the pixels
_WIDEST_RANGE = 10  # in deviations of a pixel; steps that suit a few far outliers would drown the rest
_NOISE_IN_BOUNDS = 3.0  # in σ: how far, at least, noise has pushed the data's bounds outwards
_VARIANCE_FLOOR = 0.02  # on 1 − |z|², or frequencies that see only flat areas would take all the weight
_INDEPENDENT_PATCHES = 1000  # what an image's overlapping ones are worth, against a private sketch's noise
# The rate holds, and then falls. Its noise lets strokes move and merge, as heat does in annealing.
_COOLING = 0.7
_LAST_RATE = 0.02
_NORM_EXPONENT = 1.5  # on 1/‖ω‖; at 1 every frequency pulls the pixels equally, and more favours broad shapes


class Synthesis(Stage):
    """Fits a periodic image to the sketch of a `SketchDataModule`, by descending ‖Sμ − z‖² in its pixels.

    Parameters
    ----------
    sketch
        Of "pixels", at `Windowed` frequencies. One of "patches" works too, less well.
    side
        Of the image, a multiple of 32.
    learning_rate
        Adam's, as a share of the range of the pixels.
    estimator
        "naive" takes the residual and the gradient from the same patches. "unbiased" takes the residual from all of
        them.
    every
        The gradient comes from one row of patches in so many.
    seed
        Of the faint noise that the image starts as.

    References
    ----------
    Schellekens and Jacques (2020), Compressive learning of generative networks.

    Examples
    --------
    >>> sketch = sketch_dataset(ImageDataset(data=np.random.rand(40, 40), vectors="pixels"), 100, progress=False)
    >>> stage = Synthesis(sketch, side=32)
    >>> Trainer(max_steps=5, barebones=True).fit(stage, datamodule=SketchDataModule(sketch))
    >>> stage.image.shape
    torch.Size([32, 32])
    """

    name = "synthesis"
    figures = ("loss", "sketch_error")
    rate_settings = "synthesis.learning_rate"
    second_grid = None
    to_pixels: Tensor | None

    def __init__(
        self,
        sketch: Sketch,
        side: int = schema.Synthesis.side,
        learning_rate: float = schema.Synthesis.learning_rate,
        estimator: str = schema.Synthesis.estimator,
        every: int = schema.Synthesis.every,
        seed: int = 0,
    ) -> None:
        super().__init__(learning_rate)
        if sketch.layout.kind not in ("pixels", "patches"):
            raise UserError(f"Synthesis needs a sketch of image patches, and this one is of {sketch.layout}.")
        settings = schema.Synthesis(side=side, estimator=estimator, every=every)
        self.side, self.estimator, self.every = settings.side, settings.estimator, settings.every
        if self.side % SIDE_STEP:
            raise UserError(f"synthesis.side must be a multiple of {SIDE_STEP}, not {self.side}.")
        self.held_back = Targets(sketch).held_back(0.0)

        has_means = sketch.layout.kind == "pixels"
        self.register_buffer("to_pixels", None if has_means else patch_basis(sketch.layout.size).clone())
        deviation = float(sketch.covariance.diag().mean().sqrt())
        self.bounds = _bounds(sketch) if has_means else (-torch.inf, torch.inf)
        self.unit = min(self.bounds[1] - self.bounds[0], (_WIDEST_RANGE if has_means else 5) * deviation)
        start = torch.randn(self.side, self.side, generator=generator_for(schema.checked_seed(seed), "image", -1))
        centre = float(sketch.mean.mean()) if has_means else 0.5
        self.pixels = nn.Parameter(centre / self.unit + _FIRST_NOISE * start)

    @property
    def image(self) -> Tensor:
        """(side, side), in the units of the sketch."""
        return self.unit * self.pixels

    def image_sketch(self, target: Target, rows: range, every: int = 1, first: int = 0) -> Tensor:
        """Of the patches that start in `rows`, which the ranks divide. See `patch_sums` for the rest."""
        frequencies = target.frequencies if self.to_pixels is None else target.frequencies @ self.to_pixels
        cuts = even_cuts(len(rows), ranks.world_size())
        own_rows = rows[cuts[ranks.rank()] : cuts[ranks.rank() + 1]]
        sums = ranks.sum_over_ranks(patch_sums(self.image, frequencies, own_rows, every, first))
        return sums * target.damping / (len(rows) * self.side)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        target = batch.target
        if self.estimator == "naive":  # one grid in both factors of the gradient, as in Algorithm 3
            estimate = self.image_sketch(target, range(batch.step % self.every, self.side, self.every))
        else:  # the residual does not depend on the gradient's grid, as in Algorithm 4
            estimate = self.image_sketch(target, range(self.side), self.every, batch.step)
        residual = estimate - target.values
        variances = target.variances(_VARIANCE_FLOOR, _INDEPENDENT_PATCHES)
        weights = (target.frequencies.norm(dim=1) * self.unit) ** -_NORM_EXPONENT / variances
        return (weights * (residual.real**2 + residual.imag**2)).mean()

    def rate_at(self, progress: float) -> float:
        return _LAST_RATE + (1 - _LAST_RATE) * min(1, (1 - progress) / _COOLING)

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.pixels.clamp_(self.bounds[0] / self.unit, self.bounds[1] / self.unit)
        super().on_train_batch_end(outputs, batch, batch_idx)

    def measure(self) -> dict[str, float]:
        target = self.transfer_batch_to_device(self.held_back, self.device, 0)
        return {"sketch_error": relative_error(self.image_sketch(target, range(self.side)), target)}

    def check_fit(self, finished: bool) -> None:
        error = self.history[-1]["sketch_error"]
        if finished and self.global_step >= STEPS_TO_JUDGE and error > POOR_SKETCH_ERROR:
            raise TrainingError(
                f"Synthesis failed: its error on held-back frequencies is {error:.0%} of the sketch. "
                "Lower synthesis.learning_rate, or raise sketch.size."
            )


def _bounds(sketch: Sketch) -> tuple[float, float]:
    """Of the clean pixels."""
    low, high = float(sketch.low.min()), float(sketch.high.max())
    margin = min(_NOISE_IN_BOUNDS * sketch.noise_sigma, 0.4 * (high - low))
    return low + margin, high - margin
