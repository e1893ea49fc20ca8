"""The naive and the unbiased estimator on scanned print: a multirun and `clsgd compare`. Finished runs are reused."""

import argparse
from pathlib import Path

from measuring import CLSGD, markdown, publish, run_measured

from clsgd_lightning import load_prior
from clsgd_lightning.evaluation.metrics import score_prior
from clsgd_lightning.priors.convolutional import STARTS
from clsgd_lightning.reporting.runs import find_runs, groups_of
from clsgd_lightning.reporting.sweep_figures import against_settings
from clsgd_lightning.signals.images import image_examples

SIZES = (100, 1000, 10_000)
ROWS = {2: "large grid", 16: "small grid"}  # by synthesis.every
ALGORITHMS = ("naive", "unbiased")
SIGMA = 25 / 255
PSNR = f"PSNR at σ = {SIGMA:.3g}, dB"
ERROR = "held-back sketch error, %"


def multirun(folder, pages, **swept):
    if not (folder / "comparison.html").exists():
        settings = ["experiment=short_synthesis", f"dataset.path={pages}/train", f"dataset.test_path={pages}/test"]
        settings += [f"{key}={','.join(map(str, values))}" for key, values in swept.items()]
        settings += [f"trainer={options.trainer}"]
        run_measured([*CLSGD, "train", "-m", *settings, "seed=0,1,2", "logger=csv", f"hydra.sweep.dir={folder}"])
        run_measured([*CLSGD, "compare", folder])
    return groups_of(find_runs([folder]))


def table(groups, direct, start):
    keys = "algorithm", "synthesis.every", "sketch.size"
    by_settings = {tuple(group.settings[key] for key in keys): group for group in groups}
    rows = []
    for every, grid in ROWS.items():
        for algorithm in ALGORITHMS:
            own = [by_settings[algorithm, every, size] for size in SIZES]
            rows.append([f"{algorithm}, {grid}", *(group.text(PSNR) for group in own), own[-1].text(ERROR, 1)])
    header = ["PSNR, dB", *(f"m = {size:,}" for size in SIZES), f"its {ERROR}"]
    levels = f"Before it learns, the network scores {start:.2f} dB. From the raw pages it reaches {direct.text(PSNR)}."
    return f"{markdown(header, rows)}\n{levels}\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds print/")
    parser.add_argument("--output", type=Path, default=Path("outputs/estimators"))
    parser.add_argument("--page", type=Path, help="a docs page to update, with the figure beside it")
    parser.add_argument("--trainer", default="cpu", choices=["cpu", "gpu"])
    options = parser.parse_args()
    pages = options.data / "print"
    swept = {"algorithm": ALGORITHMS, "sketch.size": SIZES, "synthesis.every": ROWS}
    groups = multirun(options.output / "bias", pages, **swept)
    (direct,) = multirun(options.output / "raw", pages, recipe=["direct"])
    test = image_examples(sorted((pages / "test").iterdir()))
    start = score_prior(load_prior(STARTS[1]), test, SIGMA).scores["psnr_db"]
    publish(options.page, "estimators", table(groups, direct, start))
    if options.page:
        against_settings(groups, PSNR, direct).savefig(options.page.with_name("bias.png"), dpi=80)
