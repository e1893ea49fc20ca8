"""A table's real and drawn rows, side by side."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clsgd_lightning.evaluation.draws import Draws
from clsgd_lightning.formats.tables.cells import as_text
from clsgd_lightning.reporting.figures import png
from clsgd_lightning.reporting.html import Media

_MOST_COLUMNS = 32
_MOST_WORDS = 16


def _short(text: str) -> str:
    return as_text(text[:22])


def _names(draws: Draws) -> list[str]:
    return [_short(name) for name in draws.layout.columns] or [str(index) for index in range(draws.layout.size)]


def _histograms(axes: Axes, columns: dict[str, np.ndarray], words: tuple[str, ...]) -> None:
    both = np.concatenate(list(columns.values()))
    low, high = (both.min(), both.max()) if words else np.quantile(both, [0.002, 0.99], method="nearest")
    if not (both % 1).any() and high - low < 2**40:
        edges = np.arange(low - 0.5, high + 1 + (high - low) // 30, 1 if words else 1 + (high - low) // 30)
    else:
        edges = np.linspace(low, max(high, low + 1e-9 * abs(low)) if high != 0 or low != 0 else 1, 31)
    for title, values in columns.items():
        shares = np.histogram(values.clip(low, high), edges)[0] / len(values)
        is_real = title == "real"
        axes.stairs(shares, edges, fill=is_real, color="0.75" if is_real else "tab:red", label=title)
    if words:
        commonest = np.argsort(-np.bincount(both.astype(int), minlength=len(words)), kind="stable")[:_MOST_WORDS]
        labels = [_short(words[code])[:12] for code in commonest]
        axes.set_xticks(commonest, labels, rotation=60, ha="right", parse_math=False)
    axes.set_yticks([])
    axes.tick_params(labelsize=8)


def columns_figure(draws: Draws) -> Figure:
    names = _names(draws)[:_MOST_COLUMNS]
    across = min(len(names), 5 if len(names) in (5, 9, 10) else 4)
    down = -(-len(names) // across)
    figure = Figure((2.7 * across, 2.1 * down), layout="constrained")
    for index, name in enumerate(names):
        axes = figure.add_subplot(down, across, index + 1)
        rows = {"real": draws.real, "drawn": draws.drawn}
        columns = {title: values[:, index] for title, values in rows.items() if values is not None}
        _histograms(axes, columns, draws.layout.words.get(index, ()))
        axes.set_title(name, fontsize=10, parse_math=False)
    figure.axes[0].legend(fontsize=8)
    return figure


def correlations_figure(draws: Draws) -> Figure:
    wanted, found = draws.correlations
    panels = {"In the sketch" if draws.real is None else "Real": wanted, "Drawn": found, "Difference": found - wanted}
    figure = Figure((11, 4), layout="constrained")
    for axes, (title, matrix) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
        image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
        axes.set_title(title)
        if len(names := _names(draws)) <= _MOST_COLUMNS:
            axes.set_xticks(range(len(names)), names, rotation=90, fontsize=7, parse_math=False)
            axes.set_yticks(range(len(names)), names, fontsize=7, parse_math=False)
    figure.colorbar(image, ax=figure.axes, shrink=0.7)
    return figure


def media_of(draws: Draws) -> list[Media]:
    real = "held-out rows" if draws.real is not None else "the sketch, since no real rows are held out"
    return [
        Media(
            "columns.png",
            "Each column of the drawn rows" + (f", beside {real}" if draws.real is not None else ""),
            png(columns_figure(draws)),
        ),
        Media("correlations.png", f"Their correlations, beside those of {real}", png(correlations_figure(draws))),
    ]
