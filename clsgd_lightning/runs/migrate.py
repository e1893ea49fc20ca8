"""What earlier releases stored of a run, in today's form: run.json, resolved.yaml and metrics.json."""

import re
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from clsgd_lightning.runs.conf import composed, flat, plain
from clsgd_lightning.schema import AUTO

RUN_VERSION = 6
Settings = dict[str, Any]

# The names under `_target_` that have changed, after "clsgd_lightning.".
_MOVED = {
    r"training\.(naive|unbiased|estimators|samplers)\.": "training.",
    r"sketching\.(frequencies|features)\.": "sketching.",
    r"priors\.(networks|convolutional)\.": "priors.",
    r"signals\.(arrays|audio|images|spiral|traces)\.": "signals.",
    r"runs\.pipeline\.(steps|table_steps)\.": "runs.stages.",
    r"runs\.directory\.tracking\.": "runs.tracking.",
}
# The keys of release 1, in the sections where it ignored any other.
_OF_VERSION_1 = {
    "trainer": "accelerator devices checkpoint_seconds timeout_seconds progress max_steps precision",
    "logger": "mode project entity name group",
    "sketch": "size seed file like cache",
    "prior": "sigma_range scale_invariant",
    "batch": "points frequencies background points_per_axis",
    "denoiser": "method strength quality whiten_bands",
    "evaluation": "sigmas baselines",
}
# The values with which later settings do what releases before the fourth did.
_BEFORE_VERSION_4 = {
    "mixture.means": False,
    "mixture.widening": 0,
    "batch.background": 0,
    "score_matching.real_noise": False,
    "score_matching.pretrained": False,
}


def with_present_names(value: Any) -> Any:
    """Returns settings with today's name for each class and function of the package."""
    if isinstance(value, dict):
        return {key: with_present_names(entry) for key, entry in value.items()}
    for old, new in _MOVED.items() if isinstance(value, str) else ():
        value = re.sub(rf"^clsgd_lightning\.{old}", f"clsgd_lightning.{new}", value)
    return value


def migrated_settings(saved: Settings, version: int, has_network: bool = False) -> Settings:
    """Returns the `flat` settings with which today's run does what that version's did. Some of them are not read.

    A run that `has_network` has begun to train its convolutional network.
    """
    saved = with_present_names(saved)
    settings = flat(saved) if version == RUN_VERSION else _of_earlier_version(saved, version)
    if not str(settings.get("network._target_")).endswith(".ConvolutionalNetwork") or "network.explicit" in settings:
        return settings
    # Free denoisers of these widths started from packaged weights, which explicit ones have replaced.
    if settings.get("network.widths") in ([24] * 8, AUTO) and settings["score_matching.pretrained"] and not has_network:
        return settings | dict.fromkeys(("network.widths", "network.dilations"), AUTO)
    return settings | {"network.explicit": False}


def _of_earlier_version(saved: Settings, version: int) -> Settings:
    if version == 1:
        known = {
            name: {key: saved[name][key] for key in saved[name].keys() & keys.split()}
            for name, keys in _OF_VERSION_1.items()
        }
        saved |= known | {"callbacks": {}, "scheduler": {}, "correction": {}}
    usual = plain(composed())
    saved = {key: usual[key] for key in ("privacy", "features", "fallback", "objective", "recipe")} | saved
    saved |= {"version": RUN_VERSION, "mixture_route": {}} | ({"stages": {}} if saved.get("stages") == AUTO else {})
    settings = (_BEFORE_VERSION_4 if version < 4 else {}) | flat(saved)

    if settings["recipe"] == AUTO:
        settings["recipe"] = _implied_recipe(settings)
    settings["algorithm._target_"] = settings["algorithm._target_"] or AUTO
    if settings.get("dataset.noise_sigma") == "per_file":
        settings["dataset.noise_sigma"] = AUTO
    is_synthesis = settings["recipe"] == "synthesis" or "stages.synthesis" in settings
    return _with_estimator_of_synthesis(settings) if is_synthesis else settings


def _implied_recipe(settings: Settings) -> str:
    """Releases up to the fifth chose the recipe by the other settings."""
    if settings["algorithm._target_"] is None:
        return "mixture"
    if settings.get("dataset.vectors") == "pixels" or "dataset.taps" in settings:
        return "synthesis"
    if settings["warm_start.steps"] == 0:
        return "paper"
    has_proposal = "MixtureSampler" in settings["sampler._target_"] and "Grid" not in settings["algorithm._target_"]
    has_correction = settings.get("correction.widths") is not None and settings["trainer.max_steps"] != 0
    return "correction" if has_proposal and has_correction else "warm_start"


def _with_estimator_of_synthesis(settings: Settings) -> Settings:
    """A synthesis ran Adam in float32, by settings of its own, whatever `optimizer` and `scheduler` said."""
    settings = {key: value for key, value in settings.items() if not key.startswith(("optimizer", "scheduler"))}
    name = str(settings.pop("synthesis.estimator", AUTO)).capitalize()
    if re.search("training.(Naive|Unbiased)CLSGD", settings["algorithm._target_"]) and name != "Auto":
        if name not in settings["algorithm._target_"]:
            settings = {key: value for key, value in settings.items() if not key.startswith("algorithm")}
        settings["algorithm._target_"] = f"clsgd_lightning.training.{name}CLSGD"
    steps, rate = settings.pop("synthesis.steps"), settings.pop("synthesis.learning_rate")
    if steps != "${trainer.max_steps}":
        settings["trainer.max_steps"] = steps
    return settings | {"optimizer.learning_rate": rate}


def earlier_place(directory: Path, record: Settings) -> str | None:
    """Returns the directory in which a run was written. Before version 4, only Hydra noted it."""
    hydra_file = directory / ".hydra" / "hydra.yaml"
    noted = OmegaConf.select(OmegaConf.load(hydra_file), "hydra.runtime.output_dir") if hydra_file.exists() else None
    return record.get("written_in", noted)


def migrated_metrics(metrics: Settings) -> Settings:
    """Up to version 5, a blended prior's scores were those of the blend, and its own were among the baselines."""
    share = re.search(r"(\d+)% of its result", metrics.get("denoiser", ""))
    if "blend" in metrics or share is None:
        return metrics
    blend = {key: metrics[key] for key in ("validation_snr_gain_db", "evaluation")} | {"share": int(share[1]) / 100}
    own = metrics["baselines"].get("network_alone", [])
    of_stage = {"stages": {metrics["kept_stage"]: own}, "validation": {}}
    return metrics | of_stage | {"blend": blend, "evaluation": own, "validation_snr_gain_db": None}
