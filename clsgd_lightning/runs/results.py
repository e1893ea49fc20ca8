"""The end of a run: its priors are scored, and the kept one is written with its metrics and report."""

import json
import logging
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from omegaconf import OmegaConf

from clsgd_lightning import schema
from clsgd_lightning.errors import TrainingError, UserError
from clsgd_lightning.evaluation.draws import Draws, classifier_auc
from clsgd_lightning.evaluation.scoring import Results, score_stages
from clsgd_lightning.evaluation.validation import Validator
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.priors.file import save_prior
from clsgd_lightning.reporting import figures
from clsgd_lightning.reporting.draws import media_of
from clsgd_lightning.reporting.html import Media
from clsgd_lightning.reporting.report import score_facts, showcase, write_report
from clsgd_lightning.runs.building import section_of
from clsgd_lightning.runs.callbacks import snapshots_in
from clsgd_lightning.runs.data import description_of
from clsgd_lightning.runs.directory import labels_of
from clsgd_lightning.runs.fitting import Stages
from clsgd_lightning.runs.networks import evaluation_sigmas
from clsgd_lightning.runs.run import Run
from clsgd_lightning.runs.stages import uses_proposal
from clsgd_lightning.runs.tracking import Tracker
from clsgd_lightning.runs.verdict import verdict
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.sketching.sketch import Sketch

log = logging.getLogger(__name__)

_NOT_COVERED = "Validation data chose among the results, so the prior is no longer covered, unless that data is public."
_REAL_DATA_SHOWN = "This run's figures and scores show real validation or test data, which is not covered."
_MOST_DENOISED = 300  # held-out rows, by an autoregressive prior


def validator_of(run: Run) -> Validator:
    """Returns what chooses among the run's results. This reads the examples, so it fails on a bad one."""
    data, config = run.data, run.config
    kind = kind_of(data.layout)
    is_of_other_data = data.is_users or config.sketch.file is not None
    # The package's photographs cannot judge a convolutional prior of other images.
    is_unfit = kind.is_convolutional and is_of_other_data and not data.validation_is_users
    examples = [] if is_unfit else data.examples("validation")
    noisy, sigma = data.dataset.noisy_examples() if data.dataset and data.privacy is None else ([], 0.0)
    data.examples("test")
    is_in_own_units = "autoregressive" in config
    if is_in_own_units:
        examples = kind.with_noise_scales(data.layout, examples, config.evaluation.sigmas is None)
    denoiser = section_of(config, schema.Denoiser)
    return Validator(examples, noisy, sigma, evaluation_sigmas(run), denoiser, config.fallback, is_in_own_units)


def report(run: Run, sketch: Sketch | None, stages: Stages, tracker: Tracker) -> None:
    """Scores every stage's prior, and fills `run.metrics` and the directory. Raises TrainingError if none is usable."""
    data, test = run.data, _test_examples(run)
    priors = {name: prior.to(run.device) for name, prior in stages.priors.items()}
    results = score_stages(run.validator, priors, data.dataset, test, run.config.evaluation.baselines)
    if len(priors) > 1 and run.validator.is_in_own_units:
        results.classifier_aucs = classifier_auc(priors, data.examples("validation"))
    metrics = run.metrics = _metrics(run, sketch, stages, results)
    kept = metrics["kept_stage"]

    draws = None
    if kept is not None:
        real = data.examples("validation") + data.examples("test")
        draws = kind_of(data.layout).checked_draws(priors[kept], sketch, real)
    _add_draws(metrics, draws)
    claim = _add_privacy(run, sketch)
    with suppress(UserError):  # the results are written first
        metrics["objective"] = objective_of(metrics, run.config.objective)

    notes = {"data": metrics["data"], "recipe": run.config.recipe} | ({"privacy": claim} if claim else {})
    notes |= {"algorithm": metrics["estimator"]} if metrics["estimator"] else {}
    for name, prior in priors.items():
        # Scores of real data would leave with a prior that is meant to be private.
        prior.notes |= notes | {"stage": name} | (score_facts(metrics) if name == kept and not claim else {})
        save_prior(prior, run.directory / "stages" / f"{name}.safetensors")
    if kept is not None:
        save_prior(priors[kept], run.directory / "prior.safetensors")
    write_atomically(run.directory / "metrics.json", json.dumps(metrics, indent=2))

    media = media_of(draws) if draws else []
    media += showcase(priors, test, results.baselines | results.stages, kept) if results.stages else []
    media += _training_media(run, stages)
    write_report(run.directory, metrics, media, OmegaConf.to_yaml(run.config))
    tracker.record(metrics, media)
    if kept is None:
        raise TrainingError(
            f"{metrics['message']}\nNo prior was written; finished stages are in stages/. "
            f"The curves are in {run.directory / 'report.html'}"
        )
    if metrics["message"]:
        log.warning("Warning: %s", metrics["message"])


def objective_of(metrics: dict[str, Any], name: str) -> float:
    """Returns the figure that a sweeper optimises: that at a dotted path into metrics.json, or the "gain"."""
    value: Any = metrics
    with suppress(LookupError, TypeError, ValueError):
        if name == "gain":
            if metrics["validation_snr_gain_db"] is not None:
                return metrics["validation_snr_gain_db"]
            errors = [fit["sketch_error"] for fit in metrics["fit"].values() if "sketch_error" in fit]
            return -20 * math.log10(errors[-1]) if errors else math.nan
        for key in str(name).split("."):
            value = value[int(key) if isinstance(value, list) else key]
        return float(value)
    raise UserError(f"objective={name} is not a number in this run's metrics.json. One that is: seconds.train")


def _test_examples(run: Run) -> list[Example]:
    data, config = run.data, run.config
    test = kind_of(data.layout).with_noise_scales(data.layout, data.examples("test"), config.evaluation.sigmas is None)
    if not run.validator.is_in_own_units or data.settings.get("test_path") is not None:
        return test
    return [replace(x, clean=x.clean[:: math.ceil(len(x.clean) / _MOST_DENOISED)]) for x in test]


def _metrics(run: Run, sketch: Sketch | None, stages: Stages, results: Results) -> dict[str, Any]:
    """Every score is a prior's own, but for those under `blend`."""
    status, kept, message = verdict(run, stages, results)
    data, labels = run.data, labels_of(run)
    estimator = labels.get("algorithm")
    seconds = {name: record["seconds"] for name, record in stages.records.items()}
    sketching = json.loads((run.directory / "stages" / "sketch.json").read_text())["seconds"] if sketch else 0.0
    scores = {name: [score.scores for score in of_stage] for name, of_stage in results.stages.items()}
    facts = sketch and {"vectors": str(sketch.layout), "count": sketch.count, "size": sketch.moments}
    return {
        "status": status,
        "message": message,
        "kept_stage": kept,
        # Self-normalised weights leave a bias, even with two grids.
        "estimator": f"{estimator}, self-normalised" if estimator and uses_proposal(run.config) else estimator,
        "settings": labels,
        "data": description_of(run),
        "left_out": data.dataset.remarks() if data.dataset and not data.sketch else [],
        "seconds": {"train": sum(seconds.values()), **seconds, "sketch": 0.0 if data.is_private else sketching},
        "sketch": facts and sketch and facts | {"compression_ratio": sketch.compression_ratio},
        "denoiser": stages.priors[kept].estimator.method if kept else "none",
        "without_a_prior": kind_of(data.layout).no_prior_label,
        "fit": {name: stages.last_figures(name) for name in stages.results},
        "validation_snr_gain_db": results.validation_gains.get(kept or ""),
        "packaged_validation_snr_gain_db": results.packaged_gain,
        "validation": results.validation_gains,
        "validation_told": results.classifier_aucs,
        "evaluation": scores.get(kept or "", []),
        "blend": results.blends.get(kept or ""),
        "stages": scores,
        "baselines": {name: [score.scores for score in of_method] for name, of_method in results.baselines.items()},
    }


def _add_draws(metrics: dict[str, Any], draws: Draws | None) -> None:
    """Adds how the prior's samples compare with the data. A run whose samples are off is underfitted."""
    if draws is None:
        return
    metrics |= {"samples": draws.scores, "furthest_pairs": draws.furthest_pairs, "parts": draws.parts}
    if draws.complaint:
        metrics["status"] = "recovered" if metrics["status"] == "recovered" else "underfitted"
        metrics["message"] = " ".join(filter(None, [draws.complaint, metrics["message"]]))


def _add_privacy(run: Run, sketch: Sketch | None) -> str | None:
    """Adds what a private run's report may claim to the metrics, and returns what its prior may claim."""
    if sketch is None or sketch.guarantee is None:
        return None
    data, validator = run.data, run.validator
    is_validated = bool(validator.noisy) or (bool(data.examples("validation")) and data.validation_is_users)
    is_on_noisy_data = data.is_users and data.privacy is None and bool(data.settings.get("noise_sigma"))
    # A resumed run may no longer find the data that has chosen among its results.
    may_have_been = run.is_resumed and "path" in data.settings and (data.validation_is_users or is_on_noisy_data)
    claim = str(sketch.guarantee)
    if (validator.has_data and is_validated) or may_have_been:
        claim = f"not covered. Its sketch had {claim}. {_NOT_COVERED.rstrip('.')}"
        log.warning("Warning: %s", _NOT_COVERED)
    is_test_users = data.settings.get("test_path") is not None or data.validation_is_users
    is_shown = is_validated or (bool(data.examples("test")) and is_test_users)
    if is_shown:
        log.warning("Warning: %s", _REAL_DATA_SHOWN)
    run.metrics["privacy"] = f"{claim}. {_REAL_DATA_SHOWN}" if is_shown else claim
    return claim


def _training_media(run: Run, stages: Stages) -> list[Media]:
    histories = {name: record["history"] for name, record in stages.records.items()}
    media = [Media("curves.png", "Training curves", figures.png(figures.curves(histories)))]
    if snapshots := snapshots_in(run.directory):
        caption = "The signal that CL-SGD fits to the sketch, as it forms"
        media.insert(0, Media("synthesis.png", caption, figures.png(figures.side_by_side(snapshots))))
    return media
