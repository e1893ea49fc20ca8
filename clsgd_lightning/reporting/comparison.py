"""Several runs in tables, a page, a CSV file and a PDF."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib import rc_context
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.formats.provenance import stamp_result
from clsgd_lightning.reporting import sweep_figures
from clsgd_lightning.reporting.figures import png
from clsgd_lightning.reporting.html import Media, Table, write_page
from clsgd_lightning.reporting.runs import SECONDS, Run, groups_of, varied_settings


def _score_names(runs: Sequence[Run]) -> list[str]:
    return list(dict.fromkeys(key for run in runs if run.cause is None for key in run.scores))


def comparison_table(runs: Sequence[Run], digits: int = 2) -> Table:
    varied = varied_settings(runs)
    scores = _score_names(runs)
    rows = [
        [
            run.name,
            *(str(run.settings.get(key, "")) for key in varied),
            run.status,
            f"{run.seconds:.1f}",
            *(f"{run.scores[key]:.{digits}f}" if key in run.scores else "" for key in scores),
        ]
        for run in runs
    ]
    return Table(f"{len(runs)} runs", ["run", *varied, "status", SECONDS, *scores], rows)


def comparison_tables(runs: Sequence[Run]) -> list[Table]:
    """Means over the seeds if there are several, the failures if there are any, and every run."""
    tables = []
    groups = groups_of(runs)
    if len(groups) < len(runs):
        scores = _score_names(runs)
        rows = [
            [
                *map(str, group.settings.values()),
                f"{len(group.values(SECONDS))} of {len(group.runs)}",
                group.text(SECONDS, 1),
                *map(group.text, scores),
            ]
            for group in groups
        ]
        header = [*groups[0].settings, "runs", SECONDS, *scores]
        tables.append(Table("Mean ± standard deviation over seeds", header, rows))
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


def _figures(runs: Sequence[Run]) -> dict[str, Figure]:
    """By caption."""
    raw = groups_of([run for run in runs if run.settings.get("recipe") == "direct"])
    sketched = groups_of([run for run in runs if run.settings.get("recipe") != "direct"])
    reference = raw[0] if len(raw) == 1 and len(sketched) > 1 else None
    groups = sketched if reference else groups_of(runs)
    figures = {}
    for score in _score_names(runs):
        figures[f"{score}, as a grid"] = sweep_figures.grids(groups, score)
        figures[score] = sweep_figures.against_settings(groups, score, reference)
    figures["Training curves"] = sweep_figures.overlaid_curves(groups)
    return {caption: figure for caption, figure in figures.items() if figure is not None}


def _cell(text: str) -> str:
    """A spreadsheet would run a formula."""
    is_formula = text.startswith(("=", "@")) or (
        text.startswith(("+", "-")) and not text[1:].replace(".", "").isdigit()
    )
    return f"'{text}" if is_formula else text


def _csv(runs: Sequence[Run]) -> str:
    table = comparison_table(runs, digits=4)
    content = io.StringIO()
    writer = csv.writer(content, lineterminator="\n")
    writer.writerow(map(_cell, [*table.header, "cause"]))
    for row, run in zip(table.rows, runs, strict=True):
        writer.writerow(map(_cell, [*row, _line(run.cause or "")]))
    return content.getvalue()


def _pdf(figures: Mapping[str, Figure]) -> bytes:
    content = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}), PdfPages(content) as pages:  # publishers refuse Type 3 fonts
        for figure in figures.values():
            pages.savefig(figure)
    return content.getvalue()


def companions_of(page: Path) -> list[Path]:
    return [page.with_suffix(".csv"), page.with_suffix(".pdf")]


def write_comparison(path: Path, runs: Sequence[Run], more: Mapping[str, Figure] | None = None) -> list[Path]:
    """The page, and beside it a CSV file with a row for each run and a PDF with a page for each figure."""
    figures = {**(more or {}), **_figures(runs)}
    media = [Media("plot.png", caption, png(figure)) for caption, figure in figures.items()]
    write_page(path, "Comparison of runs", comparison_tables(runs), media)
    table, document = companions_of(path)
    contents: dict[Path, str | bytes] = {table: _csv(runs)}
    if figures:
        contents[document] = _pdf(figures)
    for companion, content in contents.items():
        write_atomically(companion, content)
        stamp_result(companion)
    return list(contents)
