"""The stages of a table's autoregressive prior."""

from dataclasses import replace

import numpy as np
import torch

from clsgd_lightning import schema
from clsgd_lightning.priors.autoregressive import AutoregressivePrior
from clsgd_lightning.runs.pipeline import steps
from clsgd_lightning.runs.pipeline.recipe import Built, Priors, Recipe, Step
from clsgd_lightning.runs.settings import building
from clsgd_lightning.runs.settings.building import section_of
from clsgd_lightning.sketching.columns import MOST_VALUES, Column
from clsgd_lightning.training.conditionals import Conditionals, ProductsDataModule, RowLikelihood

_SMALL_TABLE = 2000  # rows
_LARGE_TABLE = 100_000


def _new_prior(recipe: Recipe, columns: tuple[Column, ...]) -> AutoregressivePrior:
    torch.manual_seed(schema.checked_seed(recipe.config.seed))
    return AutoregressivePrior(recipe.layout, columns, section_of(recipe.config, schema.Autoregressive).width)


def rival_mixture(recipe: Recipe) -> Step:
    """The mixture, where it may win: on a small table, and on measurements alone. It cannot draw a gap."""
    step = steps.mixture(recipe)
    if (products := recipe.sketch.products) is None:
        return step
    if products.noise is not None:  # the Fourier moments had little of the budget
        return replace(step, steps=0)
    is_continuous = all(not x.is_words and np.count_nonzero(x.counts) > MOST_VALUES for x in products.columns)
    may_win = products.count < (_LARGE_TABLE if is_continuous else _SMALL_TABLE) and recipe.config.fallback
    return step if may_win and products.count < 1.05 * recipe.sketch.count else replace(step, steps=0)


def autoregressive(recipe: Recipe) -> Step:
    """CL-SGD on the sketch's products, if it has any."""
    points = section_of(recipe.config, schema.Batch).points
    products = recipe.sketch.products

    def build(earlier: Priors) -> Built:
        assert products is not None
        model = Conditionals(_new_prior(recipe, products.columns), recipe.sketch)
        return steps.estimator_of(recipe, model), ProductsDataModule(recipe.sketch, points, recipe.config.seed)

    count = recipe.trainer.max_steps if products else 0
    return Step("clsgd", count, points * recipe.layout.size, build, precision=recipe.trainer.precision)


def likelihood(recipe: Recipe) -> Step:
    """The same prior, from the raw rows."""
    points = section_of(recipe.config, schema.Batch).points

    def build(earlier: Priors) -> Built:
        rows = recipe.raw_images[0].numpy()
        words = recipe.layout.words
        columns = tuple(Column.of(values, len(words.get(place, ()))) for place, values in enumerate(rows.T))
        rate = building.section_of(recipe.config, schema.Optimizer).learning_rate
        return RowLikelihood(_new_prior(recipe, columns), rows, points, rate, recipe.config.seed), None

    return Step("likelihood", recipe.trainer.max_steps, points * recipe.layout.size, build, RowLikelihood.best_prior)
