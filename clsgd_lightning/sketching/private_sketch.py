"""A differentially private sketch. All that it holds was released by an `Accountant`, or is public."""

import logging
import secrets
import warnings

import torch

from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.signals.dataset import Dataset
from clsgd_lightning.sketching.frequencies import FrequencyLaw, drawn
from clsgd_lightning.sketching.privacy import Accountant, Guarantee, Privacy, PrivacyWarning
from clsgd_lightning.sketching.private_files import Files
from clsgd_lightning.sketching.private_mean import MeanEstimator
from clsgd_lightning.sketching.private_rows import Rows
from clsgd_lightning.sketching.sketch import Sketch, require_like

log = logging.getLogger(__name__)

_SIZES = (64, 20_000)  # that the budget may choose


def _released_count(units: Rows | Files, accountant: Accountant, privacy: Privacy) -> float:
    noisy = float(accountant.release(units.count(), 1, units.share_for_count))
    count = max(noisy, accountant.deviation(1, units.share_for_count), 1.0)
    needed = float(f"{units.fewest * accountant.multiplier:.1g}")
    if count < needed:
        cause = f"There are too few {units.unit}s for ε = {privacy.epsilon:g}, so noise will hide much of the sketch."
        remedy = f"It takes about {needed:,.0f}. Give more data, or raise privacy.epsilon."
        warnings.warn(f"{cause} {remedy}", PrivacyWarning, stacklevel=4)
    return count


def private_sketch(
    dataset: Dataset,
    privacy: Privacy,
    size: int | None,
    law: FrequencyLaw,
    seed: int,
    like: Sketch | None,
    device: torch.device,
) -> Sketch:
    """A `size` of None follows the budget. `seed` draws the frequencies, and never the noise."""
    accountant = Accountant(privacy)
    if reason := dataset.obstacle_to_privacy():
        raise UserError(f"A private sketch cannot be made: {reason}")
    if like is not None:
        dataset.follow(like.layout)
        if like.guarantee is None:
            message = "sketch.like is not private. Its frequencies, offset and unit tell of its own data, and pass on."
            warnings.warn(message, PrivacyWarning, stacklevel=3)
    survey = dataset.survey()
    if like is not None:
        require_like(like, survey.layout)
    units = (Rows if survey.layout.signal == "points" else Files)(dataset, survey, privacy, device)
    estimator = MeanEstimator(accountant, _released_count(units, accountant, privacy))
    layout, moments = units.moments(estimator, like)

    if like is None:
        affordable = round(units.frequencies_for_each * estimator.count / accountant.multiplier)
        size = size or min(max(affordable, _SIZES[0]), _SIZES[1])
        frequencies = drawn(law, size, moments.covariance, seed, layout)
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
        symmetric=survey.symmetric,
        seed=like.seed if like else seed,
        sources=(ranks.on_first_rank(lambda: secrets.token_hex(16)),),  # a hash would confirm a guess of the data
        guarantee=Guarantee(((privacy.epsilon, privacy.delta),), units.unit, round(estimator.count), noise),
    )
