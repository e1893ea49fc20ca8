"""A differentially private sketch. All that it holds was released by an `Accountant`, or is public."""

import logging
import secrets
import warnings

import torch

from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.signals.dataset import Dataset
from clsgd_lightning.sketching.fourier.frequencies import FrequencyLaw, drawn
from clsgd_lightning.sketching.privacy.budget import Accountant, Guarantee, Privacy, PrivacyWarning
from clsgd_lightning.sketching.privacy.files import Files
from clsgd_lightning.sketching.privacy.mean import MeanEstimator
from clsgd_lightning.sketching.privacy.rows import Rows
from clsgd_lightning.sketching.sketch import Sketch

log = logging.getLogger(__name__)

_OF_STROKES = 0.015  # half the variance of the steps between neighbouring pixels
_SIZES = (64, 20_000)  # that the budget may choose
_FEWER_BESIDE_PRODUCTS = 8  # which leave the Fourier moments next to none of the budget


def _released_count(units: Rows | Files, accountant: Accountant, privacy: Privacy) -> float:
    count = max(units.count(accountant), accountant.deviation(1, units.share_for_count), 1.0)
    needed = float(f"{units.fewest * accountant.multiplier:.1g}")
    if count < needed:
        cause = f"There are too few {units.unit}s for ε = {privacy.epsilon:g}, so noise will hide much of the sketch."
        remedy = f"It takes about {needed:,.0f}. Give more data, or raise privacy.epsilon."
        warnings.warn(f"{cause} {remedy}", PrivacyWarning, stacklevel=4)
    return count


def _borrowed_from(like: Sketch | None) -> tuple[tuple[str, float, float], ...]:
    """The budgets that paid for the frequencies and scales which a sketch takes over."""
    if like is None or like.guarantee is None:
        return ()
    own = ((source, *budget) for source, budget in zip(like.sources, like.guarantee.budgets, strict=False))
    return (*like.guarantee.borrowed, *own)


def private_sketch(
    dataset: Dataset,
    privacy: Privacy,
    size: int | None,
    law: FrequencyLaw,
    seed: int,
    like: Sketch | None,
    device: torch.device,
    products: bool = True,
) -> Sketch:
    """A `size` of None follows the budget. `seed` draws the frequencies, and never the noise."""
    accountant = Accountant(privacy)
    if reason := dataset.obstacle_to_privacy():
        raise UserError(f"A private sketch cannot be made: {reason}")
    if like is not None and like.guarantee is None:
        message = "sketch.like is not private. Its frequencies, scales and words tell of its own data, and pass on."
        warnings.warn(message, PrivacyWarning, stacklevel=3)
    units: Rows | Files
    if dataset.public_layout.signal == "points":
        units = Rows(dataset, privacy, like, accountant, device)
        units.wants_products = products
    else:
        units = Files(dataset, privacy, like, device)
    estimator = MeanEstimator(accountant, _released_count(units, accountant, privacy))
    layout, moments = units.moments(estimator, like)
    own_products = units.products if isinstance(units, Rows) else None

    if like is None or not like.size:
        affordable = round(units.frequencies_for_each * estimator.count / accountant.multiplier)
        affordable = affordable if own_products is None else affordable // _FEWER_BESIDE_PRODUCTS
        size = size or min(max(affordable, _SIZES[0]), _SIZES[1])
        covariance = moments.covariance
        if layout.kind == "pixels":  # later owners may have line art, which frequencies for soft images cannot see
            steps = (covariance.diag()[1:] - covariance.diag(1)).median()
            covariance = covariance + (_OF_STROKES - steps).clamp_min(0) * torch.eye(len(covariance))
        frequencies = drawn(law, size, covariance, seed, layout)
    else:
        frequencies = like.frequencies
    log.info("Sketching in private, at %s frequencies.", f"{len(frequencies):,}")
    values, noise = units.values(estimator, frequencies, layout, moments, like)
    return Sketch(
        frequencies,
        torch.view_as_complex(values.view(-1, 2)),
        units.vectors_in(estimator.count),
        moments.mean,
        moments.covariance + moments.mean.outer(moments.mean),
        moments.low,
        moments.high,
        layout,
        units.noise_sigma(layout),
        symmetric=units.symmetric,
        seed=like.seed if like else seed,
        sources=(ranks.on_first_rank(lambda: secrets.token_hex(16)),),  # a hash would confirm a guess of the data
        products=own_products,
        guarantee=Guarantee(
            ((privacy.epsilon, privacy.delta),),
            units.unit,
            round(estimator.count),
            noise,
            _borrowed_from(like),
            like is not None and (like.guarantee is None or like.guarantee.follows_exact),
        ),
    )
