"""What `privacy.epsilon` changes in a run, and what its prior may claim."""

import os

from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.settings.auto import fill
from clsgd_lightning.sketching.privacy import Guarantee, Privacy
from clsgd_lightning.sketching.sketch import load_sketch

NOT_COVERED = "Validation data chose among the results, so the prior is no longer covered, unless that data is public."


def privacy_of(config: DictConfig) -> Privacy | None:
    settings = config.privacy
    if settings.epsilon is None:
        if settings.bounds is not None or settings.delta != Privacy.delta:
            raise UserError("The other privacy settings need privacy.epsilon. Without it the sketch is not private.")
        return None
    bounds = OmegaConf.to_container(settings.bounds) if OmegaConf.is_config(settings.bounds) else settings.bounds
    return Privacy(settings.epsilon, settings.delta, bounds)


def _take_over_budget(config: DictConfig) -> None:
    """A sketch that follows a private one could merge with it only if it is private too."""
    path = os.path.expanduser(config.sketch.like)
    guarantee = load_sketch(path).guarantee if os.path.exists(path) else None  # a resumed run no longer needs it
    if guarantee is not None:
        epsilon, delta = min(guarantee.budgets)
        config.privacy.epsilon = epsilon
        config.privacy.delta = delta if config.privacy.delta == Privacy.delta else config.privacy.delta
        log.info("sketch.like is private, so this sketch is too, with its privacy.epsilon=%g.", epsilon)


def settle_privacy(config: DictConfig) -> None:
    """Nothing but the sketch may look at the data, so nothing is held out. The budget decides the size."""
    if config.privacy.epsilon is None and config.sketch.like and not config.sketch.file:
        _take_over_budget(config)
    if privacy_of(config) is None:
        return
    if config.recipe == "direct":
        raise UserError("recipe=direct trains on the data itself, and cannot be private.")
    if config.sketch.file is not None:
        raise UserError("privacy.epsilon is for making a sketch. With sketch.file, leave it out.")
    fill(config, {"dataset.hold_out": False, "dataset.channels": 1, "sketch.size": None})


def claim_for(guarantee: Guarantee, validated_on_data: bool) -> str:
    return f"not covered. Its sketch had {guarantee}. {NOT_COVERED}" if validated_on_data else str(guarantee)
