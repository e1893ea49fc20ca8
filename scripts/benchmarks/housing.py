"""Rows drawn from a sketch of the California housing table, beside other synthetic tables. Finished work is reused."""

import argparse
import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import CLSGD, hardware, markdown, publish, run_measured, train
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import QuantileTransformer

from clsgd_lightning import load_prior

BOUNDS = [[-125, -114], [32, 42], [0, 55], [0, 40000], [0, 7000], [0, 40000], [0, 7000], [0, 16], [0, 510000]]
# dpmm spends `proc_epsilon` on its bins.
PEER_SETTINGS = [
    {"epsilon": 0.9, "proc_epsilon": 0.1, "n_bins": 16},
    {"epsilon": 0.8, "proc_epsilon": 0.2, "n_bins": 32},
    {"epsilon": 0.9, "proc_epsilon": 0.1},
]


def figures(drawn, real, test):
    distance = stats.ks_2samp(drawn, real, axis=0, method="asymp").statistic.mean()
    errors = np.abs(stats.spearmanr(drawn).statistic - stats.spearmanr(real).statistic)
    model = HistGradientBoostingRegressor(random_state=0).fit(drawn[:, :-1], drawn[:, -1])
    return distance, errors[np.triu_indices(real.shape[1], 1)].mean(), model.score(test[:, :-1], test[:, -1])


def gaussian_copula(real):
    scores = stats.norm.ppf(stats.rankdata(real, axis=0) / (len(real) + 1))
    normal = np.random.default_rng(0).multivariate_normal(np.zeros(real.shape[1]), np.corrcoef(scores.T), len(real))
    pairs = zip(real.T, stats.norm.cdf(normal).T, strict=True)
    return np.stack([np.quantile(column, levels, method="inverted_cdf") for column, levels in pairs], axis=1)


def mixture_of_rows(real):
    """What the raw rows give: EM on their normal scores, with the size that is best on a fifth of them."""
    ranks = QuantileTransformer(output_distribution="uniform", random_state=0).fit(real)
    scores = stats.norm.ppf(stats.rankdata(real, axis=0) / (len(real) + 1))
    held = np.random.default_rng(0).random(len(real)) < 0.2

    def drawn(size, fitted_to):
        model = GaussianMixture(size, reg_covar=1e-4, max_iter=50, random_state=0)
        with warnings.catch_warnings(action="ignore"):
            normal = model.fit(fitted_to).sample(len(real))[0]
        return ranks.inverse_transform(stats.rankdata(normal, axis=0) / (len(normal) + 1))

    size = max((32, 64, 128), key=lambda size: figures(drawn(size, scores[~held]), real, real[held])[2])
    return drawn(size, scores)


def peer_rows(python, method, source, folder):
    for index, settings in enumerate(PEER_SETTINGS):
        target = folder / f"{method}-{index}.csv"
        if not target.exists():
            script = Path(__file__).with_name("dpmm_rows.py")
            subprocess.run(
                [python, script, source, target, method, json.dumps(BOUNDS), json.dumps(settings)], check=True
            )
        yield pd.read_csv(target).to_numpy()


def quality(options):
    source = options.data / "housing" / "train" / "housing.csv"
    real, test = (pd.read_csv(path).to_numpy() for path in (source, source.parents[1] / "test" / source.name))

    def ours(name, *overrides, stage="prior"):
        train(options.output / name, "dataset=array", f"dataset.path={source}", *overrides)
        return figures(load_prior(options.output / name / f"{stage}.safetensors").sample(len(real), 0), real, test)

    private = "privacy.epsilon=1", f"privacy.bounds={json.dumps(BOUNDS).replace(' ', '')}"
    rows = {
        "the real rows": figures(real, real, test),
        "a Gaussian copula of the real rows": figures(gaussian_copula(real), real, test),
        "a Gaussian mixture of the real rows": figures(mixture_of_rows(real), real, test),
        "an exact sketch": ours("exact"),
        "its mixture, before CL-SGD": ours("exact", stage="stages/mixture"),
        "a sketch at ε = 1, the mean of three": np.mean([ours(f"private-{n}", *private) for n in range(3)], axis=0),
    }
    for method in ("MST", "AIM") if options.dpmm else ():
        scores = np.array([figures(x, real, test) for x in peer_rows(options.dpmm, method, source, options.output)])
        rows[f"{method} at ε = 1"] = *scores[:, :2].min(axis=0), scores[:, 2].max()
    lines = [[name, f"{distance:.3f}", f"{error:.3f}", f"{r2:.2f}"] for name, (distance, error, r2) in rows.items()]
    return markdown(["rows drawn from", "KS distance", "error of the correlations", "R²"], lines)


def million(options):
    """Generated: half of the columns are skewed, and a quarter are whole numbers."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((1_000_000, 20)) @ rng.standard_normal((20, 20)) / 20**0.5
    rows += 2 * rng.standard_normal((6, 20))[rng.integers(6, size=len(rows))]
    rows[:, :10] = np.exp(rows[:, :10] / 2)
    rows[:, 15:] = np.rint(10 * rows[:, 15:])
    source, run = options.output / "million.csv", options.output / "million"
    pd.DataFrame(rows).add_prefix("c").to_csv(source, index=False, float_format="%.6g")
    commands = {
        "train": ["dataset=array", f"dataset.path={source}", "logger=csv", f"hydra.run.dir={run}"],
        "sample": [run / "prior.safetensors", "-n", len(rows), "-o", options.output / "drawn.csv", "--overwrite"],
    }
    lines = []
    for name, arguments in commands.items():
        with tempfile.TemporaryDirectory() as cache:  # so that the sketch is made, and not found
            seconds, peak = run_measured([*CLSGD, name, *arguments, *[f"sketch.cache={cache}"] * (name == "train")])
        lines.append([f"`clsgd {name}`", f"{seconds:.0f}", f"{peak:.2f}"])
    return markdown(["a million rows of 20 columns, as CSV", "seconds", "GB"], lines) + f"\n{hardware()}.\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds housing/")
    parser.add_argument("--dpmm", help="the Python of an environment with dpmm")
    parser.add_argument("--only", choices=("housing", "million"))
    parser.add_argument("--output", type=Path, default=Path("outputs/housing"))
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for name, table in {"housing": quality, "million": million}.items():
        if options.only in (None, name):
            publish(options.page, name, table(options))
