"""Draws the walk-throughs' pictures, from a folder of example data in which their commands have been run."""

import argparse
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
from matplotlib.figure import Figure

from clsgd_lightning.reporting.runs import find_runs, groups_of
from clsgd_lightning.reporting.sweep_figures import against_settings


def stack(folder):
    figure = Figure((9, 3.9), layout="constrained")
    titles = {"stack": "The stack", "sharp": "Deconvolved", "beads": "The true beads"}
    for column, (name, title) in zip(figure.subplots(2, 3, height_ratios=[4, 1]).T, titles.items(), strict=True):
        volume = tifffile.imread(folder / f"{name}.tif")
        for axis, axes in enumerate(column):
            axes.imshow(volume.max(axis), cmap="gray", vmin=100, vmax=np.quantile(volume.max(0), 0.999))
            axes.axis("off")
        column[0].set_title(title)
    return figure


def rows(folder):
    figure = Figure((9, 3.4), layout="constrained")
    titles = {"north": "One office's rows", "drawn": "Drawn from the private sketches"}
    for axes, (name, title) in zip(figure.subplots(1, 2, sharex=True, sharey=True), titles.items(), strict=True):
        for work, people in pd.read_csv(folder / f"{name}.csv")[:2500].groupby("work"):
            axes.scatter(people["age"], people["income"], s=4, label=work)
        axes.set(title=title, xlabel="age")
    figure.axes[0].set_ylabel("income")
    figure.axes[0].legend(markerscale=3)
    return figure


def comparison(folder):
    return against_settings(groups_of(find_runs([folder / "sweep"])), "validation gain, dB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("example", type=Path)
    parser.add_argument("--output", type=Path, default=Path("docs/walkthroughs"))
    options = parser.parse_args()
    for draw in (stack, rows, comparison):
        draw(options.example).savefig(options.output / f"{draw.__name__}.png", dpi=80)
    shutil.copy(options.example / "sweep" / "2" / "figures" / "density.png", options.output)
