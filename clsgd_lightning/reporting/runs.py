"""Runs as a comparison sees them, and groups of runs that differ only in their seeds."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.errors import UserError

FAILURE_FILE = "failure.json"
SHARE = "its share of the blend"
Migration = Callable[[dict[str, Any]], dict[str, Any]]
SECONDS = "training, s"
_SEEDS = ("seed", "sketch.seed")
_OF_A_SKETCH = ("algorithm", "sketch.size")  # a run on the raw data has neither
_PLACES = ("hydra.", "logger", "trainer.progress")  # say nothing about the experiment


@dataclass(frozen=True)
class RunSummary:
    """`scores` are those of the `kept_stage`, and `stage_scores` each stage's own."""

    directory: Path
    status: str
    settings: dict[str, Any]
    seconds: float
    scores: dict[str, float]
    cause: str | None = None
    histories: dict[str, list[dict[str, float]]] = field(default_factory=dict)
    kept_stage: str = ""
    stage_scores: dict[str, dict[str, float]] = field(default_factory=dict)
    estimator: str = ""

    @property
    def name(self) -> str:
        return "/".join(self.directory.resolve().parts[-2:])


@dataclass(frozen=True)
class Group:
    """`settings` are those that tell it from the other groups."""

    settings: dict[str, Any]
    runs: list[RunSummary]

    def values(self, score: str) -> list[float]:
        """A failed run has none."""
        scored = (run.scores | {SECONDS: run.seconds} for run in self.runs if run.cause is None)
        return [scores[score] for scores in scored if score in scores]

    def mean(self, score: str) -> float:
        values = self.values(score)
        return float(np.mean(values)) if values else np.nan

    def deviation(self, score: str) -> float:
        values = self.values(score)
        return float(np.std(values, ddof=1)) if len(values) > 1 else np.nan

    def text(self, score: str, digits: int = 2) -> str:
        count = len(self.values(score))
        if count < 2:
            return f"{self.mean(score):.{digits}f}" if count else ""
        return f"{self.mean(score):.{digits}f} ± {self.deviation(score):.{digits}f}"


def _json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def _typed_settings(overrides: list[str]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for override in overrides:
        key, _, value = override.lstrip("+~").partition("=")
        settings[key] = value
        with suppress(ValueError):
            parsed = json.loads(value)
            settings[key] = value if isinstance(parsed, list | dict) else parsed
    return settings


def _scores(evaluation: list[dict[str, Any]], gain: float | None, fit: dict[str, float]) -> dict[str, float]:
    scores = {}
    for entry in evaluation:
        key, name = ("psnr_db", "PSNR") if "psnr_db" in entry else ("snr_gain_db", "SNR gain")
        scores[f"{name} at σ = {entry['sigma']:.3g}, dB"] = float(entry[key])
    if gain is not None:
        scores["validation gain, dB"] = float(gain)
    if "sketch_error" in fit:
        scores["held-back sketch error, %"] = 100 * float(fit["sketch_error"])
    return scores


def _kept_scores(metrics: dict[str, Any]) -> dict[str, float]:
    """Returns the kept prior's own scores, then its blend's. The sketch error is that of the last stage up to it."""
    measured: dict[str, float] = {}
    for stage, fit in metrics.get("fit", {}).items():
        measured = fit if "sketch_error" in fit else measured
        if stage == metrics.get("kept_stage"):
            break
    scores = _scores(metrics["evaluation"], metrics["validation_snr_gain_db"], measured)
    if blend := metrics.get("blend"):
        blended = _scores(blend["evaluation"], blend["validation_snr_gain_db"], {})
        scores |= {f"blend: {name}": value for name, value in blended.items()} | {SHARE: blend["share"]}
    if "told" in metrics.get("samples", {}):
        scores["drawn rows told from real ones, AUC"] = metrics["samples"]["told"]
    return scores


def _stage_scores(metrics: dict[str, Any]) -> dict[str, dict[str, float]]:
    scores = {}
    for stage, fit in metrics.get("fit", {}).items():
        scores[stage] = _scores(metrics.get("stages", {}).get(stage, []), metrics.get("validation", {}).get(stage), fit)
        if "share" in fit:
            scores[stage]["weight of the correction"] = fit["share"]
    return scores


def _read_run(directory: Path, migrate: Migration) -> RunSummary:
    if (directory / "metrics.json").exists():
        metrics = migrate(_json(directory / "metrics.json"))
        status = str(metrics["status"])
        records = (directory / "stages" / f"{stage}.json" for stage in metrics.get("fit", {}))
        histories = {path.stem: _json(path)["history"] for path in records if path.exists()}
        cause = str(metrics.get("message")) if status == "collapsed" else None
        seconds = float(metrics["seconds"]["train"])
        settings = dict(metrics["settings"])
        if settings.get("recipe") == "direct":
            settings = {key: value for key, value in settings.items() if key not in _OF_A_SKETCH}
        return RunSummary(
            directory,
            status,
            settings,
            seconds,
            _kept_scores(metrics),
            cause,
            histories,
            str(metrics.get("kept_stage") or ""),
            _stage_scores(metrics),
            str(metrics.get("estimator") or ""),
        )
    if (directory / FAILURE_FILE).exists():
        failure = _json(directory / FAILURE_FILE)
        return RunSummary(directory, "failed", _typed_settings(failure["overrides"]), 0.0, {}, str(failure["cause"]))
    overrides = _json(directory / "run.json").get("overrides", []) if (directory / "run.json").exists() else []
    return RunSummary(
        directory, "unfinished", _typed_settings(overrides), 0.0, {}, "It is still running, or was stopped."
    )


def find_runs(directories: Sequence[Path], migrate: Migration = dict) -> list[RunSummary]:
    """Returns the runs below the directories. `migrate` brings an earlier release's metrics up to date."""
    found: dict[Path, None] = {}
    for directory in directories:
        markers = ("metrics.json", "run.json", FAILURE_FILE)
        folders = {path.parent for marker in markers for path in directory.rglob(marker)}
        folders = {folder for folder in folders if folder == directory or not folder.name.startswith("replaced-")}
        if not folders:
            raise UserError(f"{directory} holds no run. Give a run or sweep directory under outputs/.")
        found |= dict.fromkeys(sorted(folders, key=lambda folder: (folder.parent, len(folder.name), folder.name)))
    runs = []
    for folder in found:
        try:
            runs.append(_read_run(folder, migrate))
        except (ValueError, KeyError, TypeError, AttributeError, OSError) as error:
            raise UserError(f"{folder / 'metrics.json'} is not the metrics file of a run ({error!r}).") from error
    return runs


def varied_settings(runs: Sequence[RunSummary]) -> list[str]:
    """A run that did not finish knows only its overrides, so what it lacks is not a difference."""
    keys = dict.fromkeys(key for run in runs for key in run.settings if not key.startswith(_PLACES))

    def values(key: str) -> set[str]:
        known = (run for run in runs if key in run.settings or run.status not in ("failed", "unfinished"))
        return {str(run.settings.get(key)) for run in known}

    return [key for key in keys if len(values(key)) > 1]


def groups_of(runs: Sequence[RunSummary]) -> list[Group]:
    keys = [key for key in varied_settings(runs) if key not in _SEEDS]
    groups: dict[str, Group] = {}
    for run in runs:
        settings = {key: run.settings.get(key) for key in keys}
        groups.setdefault(str(list(map(str, settings.values()))), Group(settings, [])).runs.append(run)
    return list(groups.values())
