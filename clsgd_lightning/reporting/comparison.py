"""Several runs in one table and one page."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from clsgd_lightning.errors import UserError
from clsgd_lightning.reporting.figures import png
from clsgd_lightning.reporting.html import Media, Table, write_page


@dataclass(frozen=True)
class Run:
    directory: Path
    status: str
    settings: dict[str, Any]
    seconds: float
    scores: dict[str, float]


def _read_run(directory: Path) -> Run:
    path = directory / "metrics.json"
    if not path.exists():
        return Run(directory, "unfinished", {}, 0.0, {})
    try:
        metrics = json.loads(path.read_text(encoding="utf-8"))
        scores = {}
        for entry in metrics["evaluation"]:
            key, name = ("psnr_db", "PSNR") if "psnr_db" in entry else ("snr_gain_db", "SNR gain")
            scores[f"{name} at σ = {entry['sigma']:.3g}, dB"] = float(entry[key])
        if metrics["validation_snr_gain_db"] is not None:
            scores["validation gain, dB"] = float(metrics["validation_snr_gain_db"])
        return Run(
            directory, str(metrics["status"]), dict(metrics["settings"]), float(metrics["seconds"]["train"]), scores
        )
    except (ValueError, KeyError, TypeError, OSError) as error:
        raise UserError(f"{path} is not the metrics file of a run ({error!r}).") from error


def find_runs(directories: Sequence[Path]) -> list[Run]:
    found: dict[Path, None] = {}
    for directory in directories:
        folders = {path.parent for marker in ("metrics.json", "run.json") for path in directory.rglob(marker)}
        if not folders:
            raise UserError(f"{directory} holds no run. Give a run or sweep directory under outputs/.")
        found |= dict.fromkeys(sorted(folders, key=lambda folder: (folder.parent, len(folder.name), folder.name)))
    return [_read_run(folder) for folder in found]


def _varied(runs: Sequence[Run]) -> list[str]:
    finished = [run for run in runs if run.settings]
    keys = dict.fromkeys(key for run in finished for key in run.settings)
    return [key for key in keys if len({str(run.settings.get(key)) for run in finished}) > 1]


def comparison_table(runs: Sequence[Run]) -> Table:
    varied = _varied(runs)
    scores = list(dict.fromkeys(key for run in runs for key in run.scores))
    rows = [
        [
            "/".join(run.directory.resolve().parts[-2:]),
            *(str(run.settings.get(key, "")) for key in varied),
            run.status,
            f"{run.seconds:.1f}",
            *(f"{run.scores[key]:.2f}" if key in run.scores else "" for key in scores),
        ]
        for run in runs
    ]
    return Table(f"{len(runs)} runs", ["run", *varied, "status", "training, s", *scores], rows)


def _plot(runs: Sequence[Run], score: str) -> Figure:
    """The score against training time and each numeric setting that varies, coloured by algorithm."""
    axes_values: dict[str, list[Any]] = {key: [run.settings.get(key) for run in runs] for key in _varied(runs)}
    axes_values = {key: values for key, values in axes_values.items() if all(type(v) in (int, float) for v in values)}
    axes_values["training, s"] = [run.seconds for run in runs]
    rows = -(-len(axes_values) // 3)
    figure = Figure((4.3 * min(3, len(axes_values)), 3.4 * rows), layout="constrained")
    for index, (key, values) in enumerate(axes_values.items(), 1):
        axes = figure.add_subplot(rows, min(3, len(axes_values)), index, ylabel=score)
        axes.set_xlabel(key, parse_math=False)
        for algorithm in dict.fromkeys(str(run.settings.get("algorithm")) for run in runs):
            pairs = [
                (v, run.scores[score])
                for v, run in zip(values, runs, strict=True)
                if str(run.settings.get("algorithm")) == algorithm
            ]
            axes.plot(*zip(*pairs, strict=True), "o", label=algorithm.replace("$", r"\$"))
        axes.set_xscale("log" if min(values) > 0 and max(values) >= 10 * min(values) else "linear")
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    return figure


def write_comparison(path: Path, runs: Sequence[Run]) -> None:
    scores = dict.fromkeys(key for run in runs for key in run.scores)
    media = [
        Media("plot.png", score, png(_plot([run for run in runs if score in run.scores], score))) for score in scores
    ]
    write_page(path, "Comparison of runs", [comparison_table(runs)], media)
