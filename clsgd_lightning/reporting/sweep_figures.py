"""Figures of a sweep: a score against each setting, a grid for two, and the training curves overlaid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clsgd_lightning.reporting.figures import label
from clsgd_lightning.reporting.runs import SECONDS, Group

_MOST_LEVELS = 12  # of a setting that is swept; one with more was searched, and gets no grid
_MOST_PANELS = 12
_MOST_IN_LEGEND = 24
_LINE_STYLES = ("-", "--", ":", "-.")
_MARKERS = "o^sD"


def _plain(text: object) -> str:
    return str(text).replace("$", r"\$")


def _is_numeric(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _levels(groups: Sequence[Group], key: str) -> list[Any]:
    levels = list(dict.fromkeys(group.settings[key] for group in groups))
    return sorted(levels) if _is_numeric(levels) else levels


def swept_keys(groups: Sequence[Group]) -> list[str]:
    """Those with most levels first. One that only follows another, as a network may follow a recipe, is left out."""
    keys: list[str] = []
    for key in sorted(groups[0].settings, key=lambda key: -len(_levels(groups, key))):
        follows = (len(_split(groups, [other, key])) == len(_split(groups, [other])) for other in keys)
        if len(_levels(groups, key)) > _MOST_LEVELS or not any(follows):
            keys.append(key)
    return keys


def _split(groups: Sequence[Group], keys: Sequence[str]) -> dict[str, list[Group]]:
    """By their values of `keys`, under a caption."""
    parts: dict[str, list[Group]] = {}
    for group in groups:
        parts.setdefault(_plain(", ".join(f"{key}={group.settings[key]}" for key in keys)), []).append(group)
    return parts


def _panels(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(3, count)
    rows = -(-count // columns)
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _style(index: int) -> dict[str, Any]:
    return {"color": f"C{index % 10}", "linestyle": _LINE_STYLES[index // 10 % len(_LINE_STYLES)]}


def _spans_decades(values: Sequence[float]) -> bool:
    return min(values) > 0 and max(values) >= 10 * min(values)


def _paired_style(groups: Sequence[Group], keys: Sequence[str], member: Group) -> dict[str, Any]:
    """One setting's levels are told by colour and the other's by dashes and markers, to read like against like."""
    colour, dashes = (_levels(groups, key).index(member.settings[key]) for key in keys)
    dashes %= len(_LINE_STYLES)
    return {"color": f"C{colour % 10}", "linestyle": _LINE_STYLES[dashes], "marker": _MARKERS[dashes]}


def _draw_reference(axes: Axes, reference: Group, score: str) -> None:
    mean, deviation = reference.mean(score), np.nan_to_num(reference.deviation(score))
    axes.axhline(mean, color="black", linewidth=1, label="from the raw data")
    axes.axhspan(mean - deviation, mean + deviation, color="black", alpha=0.12, linewidth=0)


def against_settings(groups: Sequence[Group], score: str, reference: Group | None = None) -> Figure:
    """Mean ± deviation over the seeds: a panel for each setting, with a line for each choice of the others.

    `reference` was trained on the raw data. No setting of a sketch applies to it, so it is a level line.
    """
    keys = swept_keys(groups) if groups[0].settings else []
    is_search = any(len(_levels(groups, key)) > _MOST_LEVELS for key in keys)
    figure, panels = _panels(len(keys) + 1, 6, 4.2)
    for key, axes in zip(keys, panels, strict=False):
        levels = _levels(groups, key)
        places = levels if _is_numeric(levels) else list(range(len(levels)))
        others = [] if is_search else [other for other in keys if other != key]
        lines = _split(groups, others)
        for index, (caption, members) in enumerate(lines.items()):
            members = sorted(members, key=lambda group: levels.index(group.settings[key]))
            style = _paired_style(groups, others, members[0]) if len(others) == 2 else _style(index)
            style.setdefault("marker", "o")
            if is_search or not _is_numeric(levels):
                style["linestyle"] = ""
            axes.errorbar(
                [places[levels.index(group.settings[key])] for group in members],
                [group.mean(score) for group in members],
                [np.nan_to_num(group.deviation(score)) for group in members],
                capsize=3,
                label=caption,
                **style,
            )
        if _is_numeric(levels) and _spans_decades(levels):
            axes.set_xscale("log")
        if len(levels) <= _MOST_LEVELS:
            axes.set_xticks(places, [_plain(level)[-24:] for level in levels])
            axes.minorticks_off()
        if reference is not None and reference.values(score):
            _draw_reference(axes, reference, score)
        if len(lines) <= _MOST_LEVELS and axes.get_legend_handles_labels()[0]:
            columns = 2 if len(others) < 3 else 1
            axes.legend(
                loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, fontsize="x-small", handlelength=3.5
            )
        axes.set_xlabel(_plain(key))
    panels[-1].plot([group.mean(SECONDS) for group in groups], [group.mean(score) for group in groups], "o")
    panels[-1].set_xlabel(SECONDS)
    for axes in panels:
        axes.set_ylabel(score)
        axes.grid(alpha=0.3)
    return figure


def grids(groups: Sequence[Group], score: str) -> Figure | None:
    """The two settings with most levels, in a panel for each choice of the others, on one scale of colours."""
    keys = swept_keys(groups) if groups[0].settings else []
    facets = _split(groups, keys[2:])
    if len(keys) < 2 or len(_levels(groups, keys[0])) > _MOST_LEVELS or len(facets) > _MOST_PANELS:
        return None
    across, down = (_levels(groups, key) for key in keys[:2])
    means = [group.mean(score) for group in groups]
    low, high = np.nanmin(means), np.nanmax(means)
    colours = colormaps["viridis_r" if "error" in score else "viridis"].with_extremes(bad="0.85")
    figure, panels = _panels(len(facets), 1.6 + 1.05 * len(across), 1.3 + 0.6 * len(down))
    for (caption, members), axes in zip(facets.items(), panels, strict=True):
        cells = np.full((len(down), len(across)), np.nan)
        for group in members:
            row, column = down.index(group.settings[keys[1]]), across.index(group.settings[keys[0]])
            cells[row, column] = group.mean(score)
            failed = sum(run.cause is not None for run in group.runs)
            lines = [group.text(score), f"{failed} failed" if failed else ""]
            is_dark = sum(colours((cells[row, column] - low) / (high - low or 1))[:3]) < 1.35
            ink = "white" if is_dark else "black"
            axes.text(column, row, "\n".join(filter(None, lines)), ha="center", va="center", size=9, color=ink)
        picture = axes.imshow(cells, colours, vmin=low, vmax=high, origin="lower", aspect="auto")
        axes.set_xticks(range(len(across)), map(_plain, across))
        axes.set_yticks(range(len(down)), map(_plain, down))
        axes.set(xlabel=_plain(keys[0]), ylabel=_plain(keys[1]), title=caption)
    figure.colorbar(picture, ax=panels, label=score)
    return figure


def _curves(group: Group, stage: str, key: str) -> tuple[list[float], np.ndarray]:
    """The steps that all of the group's runs measured, and their values (runs, steps)."""
    histories = (run.histories[stage] for run in group.runs if stage in run.histories)
    curves = [{entry["step"]: entry[key] for entry in history if key in entry} for history in histories]
    steps = sorted(set.intersection(*map(set, curves))) if curves else []
    return steps, np.array([[curve[step] for step in steps] for curve in curves])


def overlaid_curves(groups: Sequence[Group]) -> Figure | None:
    """For each stage, every group's mean curve, in a band from its lowest run to its highest."""
    keys = {
        stage: "sketch_error" if "sketch_error" in history[-1] else "loss"
        for group in groups
        for run in group.runs
        for stage, history in run.histories.items()
    }
    if not keys:
        return None
    figure, panels = _panels(len(keys), 12 / min(3, len(keys)), 4.5)
    swept = swept_keys(groups) if groups[0].settings else []
    handles = {}
    for (stage, key), axes in zip(keys.items(), panels, strict=True):
        lowest = np.inf
        for index, group in enumerate(groups):
            steps, values = _curves(group, stage, key)
            if steps:
                (caption,) = _split([group], swept)
                (handles[caption],) = axes.plot(steps, values.mean(axis=0), **_style(index))
                axes.fill_between(steps, values.min(axis=0), values.max(axis=0), color=f"C{index % 10}", alpha=0.15)
                lowest = min(lowest, values.min())
        name = "held-back sketch error" if key == "sketch_error" else key
        axes.set(xlabel="step", ylabel=name, title=_plain(label(stage)), yscale="log" if lowest > 0 else "linear")
        axes.grid(alpha=0.3)
    if 1 < len(handles) <= _MOST_IN_LEGEND:
        figure.legend(handles.values(), handles, loc="outside right upper", fontsize="x-small")
    return figure
