"""The model of a table: an autoregressive prior, whose own draws are the grid for the sketch's products."""

from copy import deepcopy
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor, nn
from torch.utils.data import DataLoader

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.autoregressive import AutoregressivePrior
from clsgd_lightning.priors.conditioning import accumulated, cells_at
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.arguments import stored_by_arguments
from clsgd_lightning.training.datamodule import Batch, Grid, SketchDataModule
from clsgd_lightning.training.model import GridSketch, History, Model
from clsgd_lightning.training.stage import Stage
from clsgd_lightning.training.steps import generator_for, step_loader
from clsgd_lightning.training.targets import Target, Targets
from clsgd_lightning.training.threaded_loss import threaded_stack

# The weights of the loss, against those of the pairs.
_SINGLES = 5.0
_TRIPLES = 0.5
_RIDGE = 0.02  # on the features' covariance, before it is inverted
_THROUGH_SATURATION = 0.1
_HELD_BACK_EVERY = 20  # of the contexts
_MOST_CHECKED_ROWS = 1000
_STEPS_BETWEEN_CHECKS = 25
_LATEST_STEPS = 4  # a running mean spans about one in so many of the steps so far
_ROWS_FOR_A_DECAY_OF_1 = 1000  # the fewer the rows, the sooner the networks would learn their chance by heart
_MEASURED_DRAWS = 1024


@cache
def _sobol_levels(count: int, columns: int) -> Tensor:
    return torch.quasirandom.SobolEngine(columns, True, 0).draw(count).T.contiguous()


def _means_of_features(sketch: Sketch) -> Tensor:
    assert sketch.products is not None
    return torch.from_numpy(np.concatenate([x.shares @ x.features for x in sketch.products.columns])).float()


@stored_by_arguments
class Conditionals(Model, nn.Module):
    """The sketch of an `AutoregressivePrior`: the means of its columns' features, and of their pairs and triples.

    The grid is P rows that the prior draws, from shifted Sobol points. In each product, the last column is replaced by
    its expectation given the earlier ones, which stay as drawn and pass no gradient. So each conditional is fitted to
    the moments that end in it. That has the right fixed point, but it is not the gradient of a single loss.

    Parameters
    ----------
    prior
        The prior that is trained.
    sketch
        A sketch of a table, with `products`.

    Examples
    --------
    >>> sketch = sketch_dataset(np.random.rand(500, 3), 100, progress=False)
    >>> model = Conditionals(AutoregressivePrior(sketch.layout, sketch.products.columns), sketch)
    >>> Trainer(max_steps=5, barebones=True).fit(UnbiasedCLSGD(model), datamodule=ProductsDataModule(sketch, 64))
    """

    whitening: Tensor
    weights: Tensor
    held_back: Tensor
    pairs: Tensor

    def __init__(self, prior: AutoregressivePrior, sketch: Sketch) -> None:
        super().__init__()
        self.arguments = {"prior": prior, "sketch": sketch}
        if (products := sketch.products) is None:
            raise UserError("This sketch holds no products of columns. Sketch the table again, or use recipe=mixture.")
        self.prior = prior
        self.features = features = products.features
        self.count = products.count
        self.weight_decay = _ROWS_FOR_A_DECAY_OF_1 / products.count
        self.sizes = [len(features.owners), int(features.pairs.sum()), int(features.triples.sum())]
        is_held_back = torch.arange(len(features.contexts)) % _HELD_BACK_EVERY == _HELD_BACK_EVERY - 1
        held_back = is_held_back[:, None].expand(features.triples.shape)[features.triples]
        weights = torch.cat([torch.full((self.sizes[0],), _SINGLES), torch.ones(self.sizes[1]), _TRIPLES * ~held_back])
        measured = weights == 0 if held_back.any() else torch.arange(len(weights)) >= self.sizes[0]

        # Whitening the earlier columns makes the pairs a regression, which tells apart columns that go together.
        between = torch.zeros(features.pairs.shape).masked_scatter(features.pairs, products.values.float())
        within = [torch.from_numpy((x.features.T * x.shares) @ x.features) for x in products.columns]
        covariance = between + between.T + torch.block_diag(*within)
        identity = torch.eye(len(covariance), dtype=covariance.dtype)
        if products.noise is not None:  # whitening would amplify it
            covariance = identity
        root = torch.linalg.cholesky((covariance + _RIDGE * identity) / (1 + _RIDGE))
        fixed = {
            "whitening": root.inverse().float(),
            "weights": weights,
            "held_back": measured,
            "pairs": features.pairs,
        }
        for name, tensor in fixed.items():
            self.register_buffer(name, tensor, persistent=False)

    def _drawn(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the features (K, n) of the rows at those levels (d, n), and each column's expected ones."""
        prior = self.prior
        inputs = prior.new_inputs(levels.shape[1])
        cells, expected = torch.zeros_like(levels, dtype=torch.long), []
        for place, conditional in enumerate(prior.conditionals):
            logits, h = conditional(inputs, cells)
            chances = logits.softmax(0)
            # The gradient of a softmax vanishes where it is sure, and wrong. This term has no value, and keeps some.
            expected.append(conditional.features.T @ chances + _THROUGH_SATURATION * (h - h.detach()))
            cells[place] = cells_at(accumulated(chances.detach().clone()), levels[place])
            prior.enter(inputs, place, cells[place])
        return inputs / prior.scales, torch.cat(expected).float()

    def _sums(self, levels: Tensor, pieces: int = 1) -> Tensor:
        """Returns Σ Φ over each of so many equal pieces of the rows at those levels."""
        drawn, expected = self._drawn(levels)
        with torch.autocast(drawn.device.type, enabled=False):
            parts = zip(drawn.chunk(pieces, 1), expected.chunk(pieces, 1), strict=True)
            return torch.stack([torch.cat([own.sum(1), self.features.sums(x.contiguous(), own)]) for x, own in parts])

    def _sketches(self, grids: list[Grid]) -> list[GridSketch]:
        """On the CPU, each grid or each half of a single one has a thread. An accelerator takes all rows at once."""
        columns, device = len(self.prior.columns), self.prior.device
        shifts = (torch.rand(columns, 1, generator=Generator().manual_seed(grid.seed)) for grid in grids)
        levels = [ranks.own_share(((_sobol_levels(grids[0].total, columns) + shift) % 1).T).T for shift in shifts]
        levels = [own.to(device) for own in levels]
        if device.type != "cpu" or torch.is_autocast_enabled("cpu"):  # which holds for one thread alone
            sums = self._sums(torch.cat(levels, dim=1), len(grids))
        else:
            parts = levels if len(grids) > 1 else levels[0].chunk(2, 1)
            sums = threaded_stack(self._sums, parts, self.prior).view(len(grids), -1, sum(self.sizes)).sum(1)
        return [GridSketch(values) for values in ranks.sum_over_ranks(sums) / grids[0].total]

    def sketch(self, grid: Grid, batch: Batch, alpha: float | None = None) -> GridSketch:
        return self._sketches([grid])[0]

    def on_two_grids(self, batch: Batch, alpha: float | None = None) -> tuple[GridSketch, GridSketch]:
        """Both have a gradient, which halves its variance."""
        assert batch.q is not None
        on_p, on_q = self._sketches([batch.p, batch.q])
        return on_p, on_q

    def weighted(self, residual: Tensor, target: Target) -> Tensor:
        singles, pairs, triples = (residual * self.weights * len(residual)).split(self.sizes)
        with torch.autocast(residual.device.type, enabled=False):
            places = self.features.indices_on(residual.device)[0]
            matrix = pairs.new_zeros(self.pairs.numel()).index_copy(0, places, pairs).view(self.pairs.shape)
            matrix = self.whitening.T @ (self.whitening @ matrix * self.pairs)
        return torch.cat([singles, matrix.flatten().index_select(0, places), triples])

    def measure(self, batch: Batch) -> dict[str, float]:
        """The error's square is the product of two grids' residuals, which their own noise leaves alone."""
        grids = [batch.p._replace(total=_MEASURED_DRAWS, seed=seed) for seed in range(2)]
        z = batch.target.values[self.held_back]
        first, second = (estimate.values[self.held_back] - z for estimate in self._sketches(grids))
        # Where the columns are independent, z is all sampling noise, and no fit can be judged by its size.
        size = max(float(z @ z), 9 * len(z) / self.count)
        return {"sketch_error": max(1e-6, float(first @ second) / size) ** 0.5}

    def symptom_of_collapse(self, history: History, finished: bool) -> str | None:
        has_grown = history[-1]["sketch_error"] > max(1.0, 1.5 * history[0]["sketch_error"])
        return super().symptom_of_collapse(history, finished) if has_grown else None


class _AllProducts(Targets):
    def __init__(self, sketch: Sketch) -> None:
        assert sketch.products is not None
        values = torch.cat([_means_of_features(sketch), sketch.products.denoised().float()])
        self.target = Target(torch.empty(0), values, torch.empty(0))

    def held_back(self, sigma: float) -> Target:
        return self.target

    def draw(self, count: int | None, sigma: float, generator: Generator) -> Target:
        return self.target


class ProductsDataModule(SketchDataModule):
    """Every step fits all of a table's products.

    Parameters
    ----------
    sketch, points, seed
        As for `SketchDataModule`.

    Examples
    --------
    >>> ProductsDataModule(sketch_dataset(np.random.rand(500, 3), 100, progress=False)).batch(0).target.values.ndim
    1
    """

    def __init__(self, sketch: Sketch, points: int = schema.Batch.points, seed: int = 0) -> None:
        super().__init__(sketch, points=points, seed=seed)
        self.targets = _AllProducts(sketch)


class RowLikelihood(Stage):
    """Fits the same prior to the rows themselves, by maximum likelihood: the ceiling of what a sketch can give.

    It would learn them by heart. So some are set aside, and of the weights' running means, the one that suits
    those best is kept.
    """

    least_loss: Tensor

    name = "likelihood"
    rate_settings = "optimizer.learning_rate"

    def __init__(
        self, prior: AutoregressivePrior, rows: np.ndarray, batch: int, learning_rate: float, seed: int
    ) -> None:
        super().__init__(learning_rate)
        self.prior = prior
        self.averaged = deepcopy(prior).requires_grad_(False)
        self.best = deepcopy(self.averaged)
        self.register_buffer("least_loss", torch.tensor(torch.inf))
        cells = prior.cells_of(rows).T[torch.randperm(len(rows), generator=generator_for(seed, "set aside", 0))]
        self.checked, self.cells = cells.tensor_split([min(_MOST_CHECKED_ROWS, max(1, len(rows) // 10))])
        self.batch, self.seed = batch, seed
        self.weight_decay = _ROWS_FOR_A_DECAY_OF_1 / len(rows)

    def train_dataloader(self) -> DataLoader[Any]:
        def draw(step: int) -> Tensor:
            chosen = torch.randint(len(self.cells), (self.batch,), generator=generator_for(self.seed, "rows", step))
            return self.cells[ranks.own_share(chosen)].T

        return step_loader(draw, self.trainer)

    @torch.no_grad()
    def best_prior(self) -> AutoregressivePrior:
        loss = -self.averaged.log_chances(self.checked.T.to(self.device)).mean()
        if loss < self.least_loss:
            self.least_loss.copy_(loss)
            self.best.load_state_dict(self.averaged.state_dict())
        return self.best

    def training_step(self, cells: Tensor, batch_idx: int) -> Tensor:
        share = _LATEST_STEPS / (self.global_step + _LATEST_STEPS)
        for mean, weights in zip(self.averaged.parameters(), self.prior.parameters(), strict=True):
            mean.lerp_(weights.detach(), share)
        if self.global_step % _STEPS_BETWEEN_CHECKS == 0:
            self.best_prior()
        return -ranks.sum_over_ranks(self.prior.log_chances(cells).sum()) / self.batch
