"""What a run leaves behind: its verdict, prior, metrics and report."""

import json
from typing import Any

from omegaconf import OmegaConf

from clsgd_lightning.cli.console import log
from clsgd_lightning.cli.job import Job
from clsgd_lightning.cli.scoring import Results
from clsgd_lightning.cli.stages import Stages
from clsgd_lightning.cli.tracking import Tracker
from clsgd_lightning.errors import TrainingError
from clsgd_lightning.files import write_atomically
from clsgd_lightning.priors.file import save_prior
from clsgd_lightning.reporting import figures
from clsgd_lightning.reporting.html import Media
from clsgd_lightning.reporting.report import showcase, stage_tables, write_report
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.clsgd import POOR_SKETCH_ERROR, STEPS_TO_JUDGE

_LARGEST_LOSS_DB = 1.0


def _verdict(stages: Stages, results: Results, failure: str | None) -> tuple[str, str | None]:
    if failure:
        return "collapsed", failure
    final = list(stages.priors)[-1]
    last, gains = stages.histories[final][-1], results.validation_gains
    if final == "clsgd" and "warm_start" in gains and gains[final] < gains["warm_start"] - _LARGEST_LOSS_DB:
        loss = gains["warm_start"] - gains[final]
        return (
            "collapsed",
            f"CL-SGD lost {loss:.1f} dB against its warm start on validation data. "
            "Lower optimizer.learning_rate, or use sampler=mixture.",
        )
    if gains.get(final, 1) <= 0:
        message = (
            f"The prior does not denoise: it gains {gains[final]:.2f} dB on validation data. "
            "Train for longer, or lower the learning rate."
        )
        return ("collapsed" if last["step"] >= STEPS_TO_JUDGE else "underfitted"), message
    if last.get("sketch_error", 0) > POOR_SKETCH_ERROR:
        return (
            "underfitted",
            f"The prior misses {last['sketch_error']:.0%} of the held-back sketch. "
            "Raise trainer.max_steps or batch.points.",
        )
    return "ok", None


def run_metrics(job: Job, sketch: Sketch, stages: Stages, results: Results, failure: str | None) -> dict[str, Any]:
    status, message = _verdict(stages, results, failure)
    final = "" if failure else list(stages.priors)[-1]
    scored = {name: [item.figures for item in scores] for name, scores in results.stages.items()}
    method = stages.priors[final].estimator.method if final else "none"
    return {
        "status": status,
        "message": message,
        "settings": job.summary(),
        "seconds": {"train": sum(stages.seconds.values()), **stages.seconds},
        "sketch": {
            "vectors": str(sketch.layout),
            "count": sketch.count,
            "size": sketch.size,
            "compression_ratio": sketch.compression_ratio,
        },
        "denoiser": method + (f", quality={job.config.denoiser.quality}" if sketch.layout.signal == "images" else ""),
        "fit": {name: history[-1] for name, history in stages.histories.items() if name in stages.priors},
        "validation_snr_gain_db": results.validation_gains.get(final),
        "validation": results.validation_gains,
        "evaluation": scored.get(final, []),
        "stages": scored,
        "baselines": {name: [item.figures for item in scores] for name, scores in results.baselines.items()},
    }


def publish(
    job: Job, stages: Stages, results: Results, test: list[Example], metrics: dict[str, Any], tracker: Tracker
) -> None:
    collapsed = metrics["status"] == "collapsed"
    for name, prior in stages.priors.items():
        prior.notes = {"data": metrics["data"], "stage": name, "algorithm": str(job.choices["algorithm"])}
        save_prior(prior, job.directory / "stages" / f"{name}.safetensors")
    if not collapsed:
        save_prior(list(stages.priors.values())[-1], job.directory / "prior.safetensors")
    write_atomically(job.directory / "metrics.json", json.dumps(metrics, indent=2))
    media = showcase(stages.priors, test, results.baselines | results.stages) if results.stages else []
    media.append(Media("curves.png", "Training curves", figures.png(figures.curves(stages.histories))))
    write_report(job.directory, metrics, media, OmegaConf.to_yaml(job.config))
    tracker.record(metrics, media)
    if collapsed:
        raise TrainingError(
            f"{metrics['message']}\nNo prior was written; finished stages are in stages/. "
            f"The curves are in {job.directory / 'report.html'}"
        )
    for table in stage_tables(metrics):
        print(table)
    if metrics["message"]:
        log.warning("Warning: %s", metrics["message"])
    print(f"Prior:  {job.directory / 'prior.safetensors'}\nReport: {job.directory / 'report.html'}", flush=True)
