"""What `privacy.epsilon` changes in a run, and what its prior may claim."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.errors import UserError
from clsgd_lightning.sketching.privacy import Guarantee, Privacy
from clsgd_lightning.sketching.sketch import Sketch

NOT_COVERED = "Validation data chose among the results, so the prior is no longer covered, unless that data is public."
REAL_DATA_SHOWN = "This run's figures and scores show real validation or test data, which is not covered."


def privacy_of(config: DictConfig) -> Privacy | None:
    settings = config.privacy
    if settings.epsilon is None:
        if settings.bounds is not None or settings.delta != Privacy.delta:
            raise UserError("The other privacy settings need privacy.epsilon. Without it the sketch is not private.")
        return None
    bounds = OmegaConf.to_container(settings.bounds) if OmegaConf.is_config(settings.bounds) else settings.bounds
    return Privacy(settings.epsilon, settings.delta, bounds)


def take_over_budget(config: DictConfig, like: Sketch | None) -> None:
    """A sketch that follows a private one could merge with it only if it is private too."""
    is_followed = config.privacy.epsilon is None and config.sketch.like and not config.sketch.file
    if is_followed and like is not None and like.guarantee is not None:
        config.privacy.epsilon, delta = min(like.guarantee.budgets)
        config.privacy.delta = delta if config.privacy.delta == Privacy.delta else config.privacy.delta


def private_values(config: DictConfig) -> dict[str, Any]:
    """Nothing but the sketch may look at the data, so nothing is held out. The budget decides the size."""
    if privacy_of(config) is None:
        return {}
    if config.recipe == "direct":
        raise UserError("recipe=direct trains on the data itself, and cannot be private.")
    if config.sketch.file is not None:
        raise UserError("privacy.epsilon is for making a sketch. With sketch.file, leave it out.")
    return {"dataset.hold_out": False, "dataset.channels": 1, "sketch.size": None}


def claim_for(guarantee: Guarantee, validated_on_data: bool) -> str:
    return f"not covered. Its sketch had {guarantee}. {NOT_COVERED}" if validated_on_data else str(guarantee)
