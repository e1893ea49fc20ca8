"""What a run leaves behind: its verdict, prior, metrics and report."""

import json
import math
from contextlib import suppress
from typing import Any

from omegaconf import OmegaConf

from clsgd_lightning.errors import TrainingError, UserError
from clsgd_lightning.evaluation.draws import Draws
from clsgd_lightning.evaluation.scoring import Results
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.priors.autoregressive import AutoregressivePrior
from clsgd_lightning.priors.file import save_prior
from clsgd_lightning.reporting import figures
from clsgd_lightning.reporting.draws import media_of
from clsgd_lightning.reporting.figures import label
from clsgd_lightning.reporting.html import Media
from clsgd_lightning.reporting.report import showcase, write_report
from clsgd_lightning.restoration.kind import kind_of
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.directory.record import choices_of, summary_of
from clsgd_lightning.runs.directory.snapshots import snapshots_in
from clsgd_lightning.runs.directory.tracking import Tracker
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.pipeline.stages import Stages
from clsgd_lightning.runs.settings.files import option_named
from clsgd_lightning.runs.settings.privacy import REAL_DATA_SHOWN
from clsgd_lightning.runs.settings.recipes import uses_proposal
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.model import POOR_SKETCH_ERROR, STEPS_TO_JUDGE

_CLEARLY_TOLD = 0.05  # in the classifier's AUC; between priors that are closer, denoising decides
_LOSS_WORTH_BETTER_ROWS_DB = 0.3  # and the autoregressive prior also fills in gaps
_NEGLIGIBLE_LOSS_DB = 0.05  # a later stage is the faster prior, so it wins a tie


def _kept_stage(stages: Stages, gains: dict[str, float], are_rows_judged: bool) -> str | None:
    """The last finished stage, unless another is clearly better on validation data. Of equals, the first."""
    last = next(reversed(stages.priors), None)
    allowed = _LOSS_WORTH_BETTER_ROWS_DB if are_rows_judged else _NEGLIGIBLE_LOSS_DB
    if last in gains and gains[last] < max(gains.values()) - allowed:
        return max(gains, key=gains.__getitem__)
    return last


def _flaw(name: str, gain: float, fit: dict[str, float]) -> str | None:
    """Why a stage that ran to its end has failed all the same."""
    if gain <= 0:
        return f"{label(name)} does not denoise: it gains {gain:.2f} dB on validation data."
    if fit.get("sketch_error", 0) > POOR_SKETCH_ERROR:
        return f"{label(name)} misses {fit['sketch_error']:.0%} of the held-back sketch."
    return None


def _estimator(job: Job) -> str | None:
    """The algorithm's name, and whether it is self-normalised, which leaves a bias even with two grids."""
    config = job.config
    if not {"clsgd", "synthesis"} & set(config.stages):
        return None
    name = str(choices_of(job)["algorithm"])
    return f"{name}, self-normalised" if "clsgd" in config.stages and uses_proposal(config) else name


def _verdict(stages: Stages, results: Results, failure: str | None) -> tuple[str, str | None, str | None]:
    """The status, the stage that is the run's prior, and what the user should know."""
    gains = results.validation_gains
    may_fall_back = stages.job.config.fallback
    told = results.told
    are_rows_judged = bool(told) and stages.job.config.recipe == "autoregressive"
    kept = _kept_stage(stages, gains if may_fall_back else {}, are_rows_judged)
    if may_fall_back and told and max(told.values()) - min(told.values()) > _CLEARLY_TOLD:
        kept = min(told, key=told.__getitem__)
    if kept is None or (failure and not may_fall_back):
        return "collapsed", None, failure
    last = list(stages.priors)[-1]
    fit = stages.histories[kept][-1]
    if gains.get(kept, 1) <= 0:
        message = failure or (
            f"The prior does not denoise: it gains {gains[kept]:.2f} dB on validation data. "
            "Train for longer, or lower the learning rate."
        )
        is_for_drawing = isinstance(stages.priors[kept], AutoregressivePrior)  # whose rows are judged on their own
        failed = failure or (fit["step"] >= STEPS_TO_JUDGE and not is_for_drawing)
        return ("collapsed", None, message) if failed else ("underfitted", kept, message)
    instead = f"The prior is that of an earlier stage: {label(kept)}."
    if failure:
        return "recovered", kept, f"{failure} {instead}"
    if late := [name for name, is_late in stages.out_of_time.items() if is_late]:
        ends = ", and ".join(f"{label(name)} at step {stages.histories[name][-1]['step']:,}" for name in late)
        return "underfitted", kept, f"trainer.max_time ended {ends}. Allow more time, or ask for fewer steps."
    if kept != last:
        later = list(stages.priors)[list(stages.priors).index(kept) + 1 :]
        for name in later:
            if flaw := _flaw(name, gains.get(name, 1), stages.histories[name][-1]):
                return "recovered", kept, f"{flaw} {instead}"
        if gains.get(kept, 0) <= gains.get(last, 0):
            return "ok", kept, f"The rows of {label(last)} are easier to tell from validation rows. {instead}"
        return "ok", kept, f"{label(last)} lost {gains[kept] - gains[last]:.2f} dB on validation data. {instead}"
    if stages.priors[kept].estimator.share == 0:
        return (
            "underfitted",
            kept,
            "The network adds nothing on validation data, so this prior denoises as no --prior does.",
        )
    if fit.get("sketch_error", 0) > POOR_SKETCH_ERROR:
        missed = f"The prior misses {fit['sketch_error']:.0%} of the held-back sketch."
        return "underfitted", kept, f"{missed} Raise trainer.max_steps or batch.points."
    return "ok", kept, None


def _sketch_facts(sketch: Sketch) -> dict[str, Any]:
    return {
        "vectors": str(sketch.layout),
        "count": sketch.count,
        "size": sketch.size,
        "compression_ratio": sketch.compression_ratio,
    }


def _mixing(stages: Stages, kept: str) -> str:
    """Says how much of the result is the prior's own, unless all of it is."""
    share = stages.priors[kept].estimator.share if kept else 1
    return (
        ""
        if share == 1
        else f"; {share:.0%} of its result is its network's, and the rest is as with no prior of one's own"
    )


def run_metrics(
    job: Job, sketch: Sketch | None, stages: Stages, results: Results, failure: str | None
) -> dict[str, Any]:
    status, kept, message = _verdict(stages, results, failure)
    final = kept or ""
    scored = {name: [item.figures for item in scores] for name, scores in results.stages.items()}
    method = stages.priors[final].estimator.method if final else "none"
    is_of_images = any(prior.layout.signal == "images" for prior in stages.priors.values())
    finished = stages.priors.keys() | stages.images.keys()
    return {
        "status": status,
        "message": message,
        "kept_stage": kept,
        "estimator": _estimator(job),
        "settings": summary_of(job),
        "trials": job.trials,
        "patch_sizes": {size: gain for size, gain in job.trials.items() if size.isdigit()},
        "seconds": {"train": sum(stages.seconds.values()), **stages.seconds},
        "sketch": None if sketch is None else _sketch_facts(sketch),
        "denoiser": method
        + (f", quality={job.config.denoiser.quality}" if is_of_images else "")
        + _mixing(stages, final),
        "fit": {name: history[-1] for name, history in stages.histories.items() if name in finished},
        "validation_snr_gain_db": results.validation_gains.get(final),
        "packaged_validation_snr_gain_db": results.packaged_gain,
        "validation": results.validation_gains,
        "validation_told": results.told,
        "evaluation": scored.get(final, []),
        "stages": scored,
        "baselines": {name: [item.figures for item in scores] for name, scores in results.baselines.items()},
    }


def judge_draws(
    metrics: dict[str, Any], stages: Stages, sketch: Sketch | None, examples: list[Example]
) -> Draws | None:
    """Adds to the metrics how the kept prior's samples compare with the data. A run whose samples are off is not ok."""
    prior = stages.priors.get(metrics["kept_stage"])
    draws = None if prior is None else kind_of(prior.layout).checked_draws(prior, sketch, examples)
    if draws is not None:
        metrics["samples"] = draws.figures
        metrics["furthest_pairs"] = draws.furthest_pairs
        if draws.complaint:
            metrics["status"] = "underfitted" if metrics["status"] == "ok" else metrics["status"]
            metrics["message"] = " ".join(filter(None, [draws.complaint, metrics["message"]]))
    return draws


def objective_of(metrics: dict[str, Any], name: str) -> float:
    """The figure that a sweeper optimises: a dotted path into metrics.json, or "gain"."""
    if name in ("gain", "auto"):
        if metrics["validation_snr_gain_db"] is not None:
            return metrics["validation_snr_gain_db"]
        errors = [fit["sketch_error"] for fit in metrics["fit"].values() if "sketch_error" in fit]
        return -20 * math.log10(errors[-1]) if errors else math.nan
    value: Any = metrics
    with suppress(LookupError, TypeError, ValueError):
        for key in str(name).split("."):
            value = value[int(key) if isinstance(value, list) else key]
        return float(value)
    raise UserError(f"objective={name} is not a number in this run's metrics.json. One that is: seconds.train")


def publish(
    job: Job,
    stages: Stages,
    results: Results,
    test: list[Example],
    metrics: dict[str, Any],
    tracker: Tracker,
    draws: Draws | None = None,
) -> None:
    collapsed = metrics["status"] == "collapsed"
    for name, prior in stages.priors.items():
        prior.notes |= {"data": metrics["data"], "recipe": job.config.recipe, "stage": name}
        if "privacy" in metrics:
            prior.notes["privacy"] = metrics["privacy"].removesuffix(REAL_DATA_SHOWN).rstrip(". ")
        if job.config.recipe != "direct":
            prior.notes["algorithm"] = str(option_named("algorithm", job.settings["algorithm"]))
        save_prior(prior, job.directory / "stages" / f"{name}.safetensors")
    if not collapsed:
        save_prior(stages.priors[metrics["kept_stage"]], job.directory / "prior.safetensors")
    write_atomically(job.directory / "metrics.json", json.dumps(metrics, indent=2))
    media = (
        showcase(stages.priors, test, results.baselines | results.stages, metrics["kept_stage"])
        if results.stages
        else []
    )
    media = (media_of(draws) if draws else []) + media
    snapshots = snapshots_in(job.directory)
    if snapshots:
        caption = "The signal that CL-SGD fits to the sketch, as it forms"
        media.append(Media("synthesis.png", caption, figures.png(figures.side_by_side(snapshots))))
    media.append(Media("curves.png", "Training curves", figures.png(figures.curves(stages.histories))))
    write_report(job.directory, metrics, media, OmegaConf.to_yaml(job.config))
    tracker.record(metrics, media)
    if collapsed:
        raise TrainingError(
            f"{metrics['message']}\nNo prior was written; finished stages are in stages/. "
            f"The curves are in {job.directory / 'report.html'}"
        )
    if metrics["message"]:
        log.warning("Warning: %s", metrics["message"])
