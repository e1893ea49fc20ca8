"""Several runs in tables, a page, a CSV file and a PDF."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from matplotlib import rc_context
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.formats.cells.texts import for_spreadsheets
from clsgd_lightning.formats.provenance import stamp_result
from clsgd_lightning.reporting import sweep_figures
from clsgd_lightning.reporting.figures import png
from clsgd_lightning.reporting.html import Media, Table, write_page
from clsgd_lightning.reporting.runs import SECONDS, SHARE, Group, RunSummary, groups_of, varied_settings

KEPT = "kept stage"


def _score_names(runs: Sequence[RunSummary]) -> list[str]:
    return list(dict.fromkeys(key for run in runs if run.cause is None for key in run.scores))


def comparison_table(runs: Sequence[RunSummary], digits: int = 2) -> Table:
    varied = varied_settings(runs)
    scores = _score_names(runs)
    rows = [
        [
            run.name,
            *(str(run.settings.get(key, "")) for key in varied),
            run.status,
            run.kept_stage,
            f"{run.seconds:.1f}",
            *(f"{run.scores[key]:.{digits}f}" if key in run.scores else "" for key in scores),
        ]
        for run in runs
    ]
    return Table(f"{len(runs)} runs", ["run", *varied, "status", KEPT, SECONDS, *scores], rows)


def _stage_table(groups: Sequence[Group]) -> Table:
    """A row for each stage of each group."""
    runs = [run for group in groups for run in group.runs]
    scores = list(dict.fromkeys(name for run in runs for own in run.stage_scores.values() for name in own))
    rows = []
    for group in groups:
        for stage in dict.fromkeys(stage for run in group.runs for stage in run.stage_scores):
            as_stage = [replace(run, scores=run.stage_scores.get(stage, {}), cause=None) for run in group.runs]
            kept = f"{sum(run.kept_stage == stage for run in group.runs)} of {len(group.runs)}"
            rows.append([*map(str, group.settings.values()), stage, kept, *map(Group({}, as_stage).text, scores)])
    return Table("Each stage's own scores", [*groups[0].settings, "stage", "kept in", *scores], rows)


def caveats(runs: Sequence[RunSummary]) -> list[str]:
    """Reasons why a row may not be what its settings say."""
    found = []
    if blended := [run for run in runs if run.scores.get(SHARE, 1) < 1]:
        found.append(
            f"{len(blended)} of {len(runs)} priors are saved as a blend with the default denoiser, which hides how "
            "they differ. Compare their own scores, which come first."
        )
    fallen = [run for run in runs if run.kept_stage and _has_fallen_back(run)]
    if fallen:
        found.append(
            f"{len(fallen)} of {len(runs)} runs kept an earlier stage than their last, and show its scores. "
            "With fallback=false, the last stage is the result."
        )
    if any(run.estimator == "unbiased, self-normalised" for run in runs):
        found.append("Under sampler=mixture, algorithm=unbiased is self-normalised, and keeps a bias of order 1/P.")
    return found


def _has_fallen_back(run: RunSummary) -> bool:
    return (
        run.status in ("recovered", "earlier_stage") or run.kept_stage != list(run.stage_scores or [run.kept_stage])[-1]
    )


def comparison_tables(runs: Sequence[RunSummary]) -> list[Table]:
    """Means over the seeds and each stage's scores if there are several, any failures, and every run."""
    tables = []
    groups = groups_of(runs)
    if len(groups) < len(runs):
        scores = _score_names(runs)
        rows = [
            [
                *map(str, group.settings.values()),
                f"{len(group.values(SECONDS))} of {len(group.runs)}",
                ", ".join(dict.fromkeys(filter(None, (run.kept_stage for run in group.runs)))),
                group.text(SECONDS, 1),
                *map(group.text, scores),
            ]
            for group in groups
        ]
        header = [*groups[0].settings, "runs", KEPT, SECONDS, *scores]
        tables.append(Table("Mean ± standard deviation over seeds", header, rows))
    if any(len(run.stage_scores) > 1 for run in runs):
        tables.append(_stage_table(groups))
    varied = varied_settings(runs)
    failures = [
        [run.name, " ".join(f"{key}={run.settings[key]}" for key in varied if key in run.settings), _line(run.cause)]
        for run in runs
        if run.cause is not None
    ]
    if failures:
        tables.append(Table(f"{len(failures)} without a result", ["run", "settings", "cause"], failures))
    return [*tables, comparison_table(runs)]


def _line(text: str) -> str:
    return " ".join(text.split())


def _figures(runs: Sequence[RunSummary]) -> dict[str, Figure]:
    """By caption."""
    raw = groups_of([run for run in runs if run.settings.get("recipe") == "direct"])
    sketched = groups_of([run for run in runs if run.settings.get("recipe") != "direct"])
    reference = raw[0] if len(raw) == 1 and len(sketched) > 1 else None
    groups = sketched if reference else groups_of(runs)
    figures = {}
    for score in (name for name in _score_names(runs) if "blend" not in name):
        figures[f"{score}, as a grid"] = sweep_figures.grids(groups, score)
        figures[score] = sweep_figures.against_settings(groups, score, reference)
    figures["Training curves"] = sweep_figures.overlaid_curves(groups)
    return {caption: figure for caption, figure in figures.items() if figure is not None}


def _csv(runs: Sequence[RunSummary]) -> str:
    table = comparison_table(runs, digits=4)
    content = io.StringIO()
    writer = csv.writer(content, lineterminator="\n")
    own = [
        {
            f"{stage}: {name}": f"{value:.4f}"
            for stage, scores in run.stage_scores.items()
            for name, value in scores.items()
        }
        for run in runs
    ]
    more = list(dict.fromkeys(name for cells in own for name in cells))
    writer.writerow(map(for_spreadsheets, [*table.header, "cause", *more]))
    for row, run, cells in zip(table.rows, runs, own, strict=True):
        writer.writerow(map(for_spreadsheets, [*row, _line(run.cause or ""), *(cells.get(name, "") for name in more)]))
    return content.getvalue()


def _pdf(figures: Mapping[str, Figure]) -> bytes:
    content = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}), PdfPages(content) as pages:  # publishers refuse Type 3 fonts
        for figure in figures.values():
            pages.savefig(figure)
    return content.getvalue()


def companions_of(page: Path) -> list[Path]:
    return [page.with_suffix(".csv"), page.with_suffix(".pdf")]


def write_comparison(path: Path, runs: Sequence[RunSummary], more: Mapping[str, Figure] | None = None) -> list[Path]:
    """The page, and beside it a CSV file with a row for each run and a PDF with a page for each figure."""
    figures = {**(more or {}), **_figures(runs)}
    media = [Media("plot.png", caption, png(figure)) for caption, figure in figures.items()]
    write_page(path, "Comparison of runs", comparison_tables(runs), media, warning=" ".join(caveats(runs)) or None)
    table, document = companions_of(path)
    contents: dict[Path, str | bytes] = {table: _csv(runs)}
    if figures:
        contents[document] = _pdf(figures)
    for companion, content in contents.items():
        write_atomically(companion, content)
        stamp_result(companion)
    return list(contents)
