"""A table's real and drawn rows, side by side. No figure shows a single real row, nor a real extreme."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clsgd_lightning.evaluation.draws import Draws, coarse_cells
from clsgd_lightning.evaluation.home_check import HomeCheck
from clsgd_lightning.reporting.figures import png
from clsgd_lightning.reporting.html import Media, Table, write_page
from clsgd_lightning.signals.layout import Layout

_MOST_COLUMNS = 32
_MOST_WORDS = 16
_MOST_LISTED = 10
_STYLES: dict[str, Any] = {"real": {"fill": True, "color": "0.75"}, "drawn": {"color": "tab:red"}}


def _names(layout: Layout) -> list[str]:
    return [name[:24] for name in layout.labels]


def types_table(layout: Layout) -> Table:
    """Returns the types that were found, with the columns of one type on one line."""
    names: dict[str, list[str]] = {}
    for name, field in zip(layout.labels, layout.fields, strict=True):
        entry = f"{name} ({len(field.words):,})" if field.type == "words" else name
        names.setdefault("words" if field.type == "words" else str(field), []).append(entry)
    rows = [
        [kind, ", ".join(own[:60]) + f" and {len(own) - 60:,} more" * (len(own) > 60)] for kind, own in names.items()
    ]
    rows += [["rules", f"{len(layout.rules):,}, which `clsgd info` lists"]] * bool(layout.rules)
    return Table(
        "The columns. To change a type: 'dataset.types={NAME:words}', or number, date, id or text.",
        ["type", "columns"],
        rows,
    )


def _histograms(axes: Axes, columns: dict[str, np.ndarray], layout: Layout, place: int) -> None:
    """The axis spans the drawn values, and real ones beyond it count at its ends."""
    field, drawn = layout.fields[place], columns["drawn"][np.isfinite(columns["drawn"])]
    low, high = np.quantile(drawn, [0.002, 0.99], method="nearest") if len(drawn) else (0, 1)
    high = drawn.max(initial=high) if high == low else high  # of a column that is nearly all zeros
    if field.words:
        both = np.concatenate(list(columns.values()))
        order = np.argsort(-np.bincount(both[np.isfinite(both)].astype(int), minlength=len(field.words)), kind="stable")
        ranks = np.append(np.argsort(order), np.nan)
        columns = {title: ranks[np.nan_to_num(x, nan=-1).astype(int)] for title, x in columns.items()}
        low, high = 0, min(len(order), _MOST_WORDS) - 1
        labels = [
            field.words[code][:10] if rank < high or high == len(order) - 1 else "the rest"
            for rank, code in enumerate(order[: high + 1])
        ]
        axes.set_xticks(range(high + 1), labels, rotation=60, ha="right", parse_math=False)
    step = layout.marginals[place].steps.size if layout.marginals else 0
    if step and (high - low) / step < 2**40:
        width = step * (1 + (high - low) / step // 30)
        edges = low - step / 2 + width * np.arange(2 + (high - low + step / 4) // width)
    else:
        edges = np.linspace(low, high if high > low else low + max(1, abs(low)), 31)
    for title, values in columns.items():
        shares = np.histogram(values[np.isfinite(values)].clip(low, high), edges)[0] / len(values)
        shown = (
            (edges * field.unit).astype("datetime64[s]")
            if field.type == "date" and np.abs(edges * field.unit).max() < 5e10
            else edges
        )
        axes.stairs(shares, shown, label=title, **_STYLES[title])
    axes.set_yticks([])
    axes.tick_params(labelsize=8, labelrotation=30 if field.type == "date" else 60 * bool(field.words))


def columns_figure(draws: Draws) -> Figure:
    """Of a wide table, it shows the columns that are furthest off."""
    layout = draws.layout
    places = np.sort(np.argsort(-np.array(draws.distances or [0] * layout.size), kind="stable")[:_MOST_COLUMNS])
    across = min(len(places), 5 if len(places) in (5, 9, 10, 13, 14, 15) else 4)
    down = -(-len(places) // across)
    figure = Figure((2.7 * across, 2.3 * down))
    figure.subplots_adjust(0.03, 0.42 / down, 0.98, 1 - 0.12 / down, 0.12, 1.0)  # a layout engine takes seconds
    for index, place in enumerate(places.tolist(), 1):
        axes = figure.add_subplot(down, across, index)
        rows = {"real": draws.real, "drawn": draws.drawn}
        _histograms(axes, {title: x[:, place] for title, x in rows.items() if x is not None}, layout, place)
        axes.set_title(_names(layout)[place], fontsize=10, parse_math=False)
    figure.axes[0].legend(fontsize=8)
    return figure


def correlations_figure(draws: Draws) -> Figure:
    assert draws.correlations is not None
    wanted, found = draws.correlations
    panels = {"In the sketch" if draws.real is None else "Real": wanted, "Drawn": found, "Difference": found - wanted}
    figure = Figure((11, 4.2))
    figure.subplots_adjust(0.13, 0.3, 1.02, 0.93, 0.08)
    for axes, (title, matrix) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
        image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
        axes.set_title(title)
        if len(names := _names(draws.layout)) <= _MOST_COLUMNS:
            axes.set_xticks(range(len(names)), names, rotation=90, fontsize=7, parse_math=False)
            axes.set_yticks(range(len(names)), names, fontsize=7, parse_math=False)
    figure.colorbar(image, ax=figure.axes, shrink=0.7)
    return figure


def pairs_figure(draws: Draws) -> Figure:
    assert draws.real is not None
    cells, names, pairs = coarse_cells(draws.real, draws.drawn, draws.layout), _names(draws.layout), draws.pairs[:3]
    figure = Figure((3.4 * len(pairs), 6), layout="constrained")
    for panels, (a, b, _) in zip(figure.subplots(2, len(pairs), squeeze=False).T, pairs, strict=True):
        x, y = (np.unique(cells[place], return_inverse=True)[1] for place in (a, b))
        is_real = np.arange(len(x)) < len(draws.real)
        bins = [np.arange(own.max() + 2) for own in (x, y)]
        shares = [np.histogram2d(x[own], y[own], bins)[0].T / own.sum() for own in (is_real, ~is_real)]
        for axes, title, own in zip(panels, _STYLES, shares, strict=True):
            axes.imshow(own**0.5, cmap="Greys", vmin=0, vmax=np.max(shares) ** 0.5, origin="lower", aspect="auto")
            axes.set(title=title, xticks=[], yticks=[])
            axes.set_xlabel(names[a], parse_math=False)
            axes.set_ylabel(names[b], parse_math=False)
    return figure


def media_of(draws: Draws) -> list[Media]:
    beside = ", beside the real rows" if draws.real is not None else ""
    media = [Media("columns.png", f"Each column of the drawn rows{beside}", png(columns_figure(draws)))]
    if draws.correlations is not None:
        caption = f"Their correlations{beside or ', beside those in the sketch'}"
        media.append(Media("correlations.png", caption, png(correlations_figure(draws))))
    return media


def _nearest_figure(check: HomeCheck) -> Figure:
    figure = Figure((6, 3), layout="constrained")
    axes = figure.add_subplot(xlabel="distance to the nearest other real row", yticks=[])
    edges = np.linspace(0, max(1e-6, np.quantile(np.concatenate(check.nearest), 0.99)), 40)
    for title, distances in zip(_STYLES, check.nearest, strict=True):
        axes.stairs(
            np.histogram(distances.clip(max=edges[-1]), edges)[0] / len(distances), edges, label=title, **_STYLES[title]
        )
    axes.legend()
    return figure


def tables_of(check: HomeCheck) -> list[Table]:
    found = check.as_dict()
    scores = found["scores"]
    columns = [
        [x["name"], x["type"], f"{x['distance']:.3f}", f"{x['real_gaps']:.1%}", f"{x['drawn_gaps']:.1%}"]
        for x in found["columns"]
    ]
    pairs = [[" and ".join(x["columns"]), f"{x['distance']:.3f}"] for x in found["furthest_pairs"][:5]]
    groups = [[x["column"], x["word"], f"{x['real']:.2%}", f"{x['drawn']:.2%}"] for x in found["rare_groups"][:5]]
    rules = [[x["rule"], f"{x['broken']:.2%}"] for x in found["rules"][:_MOST_LISTED]]
    closeness = [
        [title, f"{scores[f'real_{key}']:.1%}", f"{scores[f'drawn_{key}']:.1%}"]
        for title, key in (
            ("very near another real row", "near_a_real_row"),
            ("equal to one, but for identifiers", "copies"),
        )
    ]
    tables = [
        Table(
            "Each column; a distance of 0 is best", ["column", "type", "distance", "real gaps", "drawn gaps"], columns
        ),
        Table("The pairs that are furthest off", ["columns", "distance"], pairs),
        Table("The rare groups that are furthest off", ["column", "word", "real", "drawn"], groups),
        Table(
            f"The rules that are broken most, of {len(found['rules']):,}", ["rule", "drawn rows that break it"], rules
        ),
        Table("Closeness", ["rows that are", "real", "drawn"], closeness),
        Table(
            "A classifier",
            ["", "AUC"],
            [["tells drawn rows from real ones; 0.5 is best", f"{scores[x]:.3f}"] for x in scores if x == "told"],
        ),
    ]
    return [table for table in tables if table.rows]


def write_home_check(path: Path, title: str, check: HomeCheck) -> None:
    media = media_of(check.draws)
    if check.draws.pairs:
        caption = "The pairs that are furthest off, by word or by tenth of each column, with gaps last"
        media.append(Media("pairs.png", caption, png(pairs_figure(check.draws))))
    caption = "Drawn rows should lie no closer to the real ones than those do to each other"
    media.append(Media("closeness.png", caption, png(_nearest_figure(check))))
    write_page(path, title, tables_of(check), media, warning=check.draws.complaint)
