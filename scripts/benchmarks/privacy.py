"""What a private sketch costs: a curved table, k-means beside pycle, and three owners' pages. Finished runs are reused.

The noise is fresh each time, so the figures vary.
"""

import argparse
import runpy
import warnings
from pathlib import Path

import numpy as np
from measuring import CLSGD, markdown, publish, run_measured, spread, train
from PIL import Image
from pycle.compressive_learning import CLOMP_CKM
from pycle.sketching import SimpleFeatureMap, computeSketch_DP, drawFrequencies
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from tables import gain

from clsgd_lightning import denoise, load_prior
from clsgd_lightning.evaluation.metrics import add_noise, psnr

EPSILONS = (0.3, 1, 3)
REPEATS = 3
ROWS = 50_000
CLUSTERS = 10
write_pages = runpy.run_path(str(Path(__file__).parents[1] / "example_data.py"))["write_pages"]


def torus(rows):
    """A curved surface in six dimensions."""
    turns = 2 * np.pi * np.random.default_rng(0).random((rows, 2))
    others = turns[:, ::-1]
    curves = np.hstack([np.cos(turns), np.sin(turns), np.cos(2 * turns + others), np.sin(2 * turns - others) / 2])
    return curves @ np.random.default_rng(6).standard_normal((8, 6)) / np.sqrt(8)


def table_prior(name, rows, reach, epsilon, seed):
    """Without an ε, from the exact sketch."""
    path = options.output / f"{name}.npy"
    np.save(path, rows)
    private = [f"privacy.epsilon={epsilon}", f"privacy.bounds=[-{reach},{reach}]"] if epsilon else []
    directory = options.output / f"{name}-{epsilon}-{seed}"
    train(directory, "dataset=array", f"dataset.path={path}", "recipe=mixture", f"seed={seed}", *private)
    return load_prior(directory / "prior.safetensors")


def surface_gains(count):
    """By ε, the gain of each repeat."""
    test, rows = np.split(torus(count + 3000), [3000])

    def gain_at(epsilon, seed):
        prior = table_prior(f"surface-{count}", rows, 4, epsilon, seed)
        return gain(lambda noisy, sigma: denoise(noisy, prior, sigma), test)

    return {epsilon: [gain_at(epsilon, seed) for seed in range(REPEATS)] for epsilon in (*EPSILONS, None)}


def pages_prior(epsilon):
    """Three owners sketch a thousand pages each."""
    folder = options.output / f"pages-{epsilon}"
    sketches = [folder / f"{owner}.safetensors" for owner in range(3)]
    for owner, sketch in enumerate(sketches):
        pages = options.output / f"owner-{owner}"
        if not pages.exists():
            write_pages(pages, 1000, seed=owner)
        settings = [f"sketch.like={sketches[0]}" if owner else "recipe=synthesis"]
        settings += [f"privacy.epsilon={epsilon}"] if epsilon else []
        if not sketch.exists():
            run_measured([*CLSGD, "sketch", f"dataset.path={pages}", *settings, f"output={sketch}"])
    merged = folder / "all.safetensors"
    if not merged.exists():
        run_measured([*CLSGD, "merge", *sketches, "-o", merged])
    train(folder / "run", f"sketch.file={merged}")
    return load_prior(folder / "run" / "prior.safetensors")


def pages_gains():
    """Over the packaged prior, on pages that no owner has."""
    pages = [np.array(Image.open(file)) / np.float32(255) for file in sorted(options.pages.iterdir())]
    noisy = [add_noise(page, 25 / 255, seed) for seed, page in enumerate(pages)]

    def score(prior):
        return np.mean([psnr(x, denoise(y, prior, 25 / 255).clip(0, 1)) for x, y in zip(pages, noisy, strict=True)])

    return {epsilon: [score(pages_prior(epsilon)) - score(None)] for epsilon in (*EPSILONS, None)}


def quality_table():
    curves = {f"{count:,} rows: SNR gain": surface_gains(count) for count in (ROWS, ROWS // 10)}
    curves["3,000 pages: PSNR over the packaged prior's"] = pages_gains()
    rows = [[name, *map(spread, gains.values())] for name, gains in curves.items()]
    return markdown(["dB", *(f"ε = {epsilon}" for epsilon in EPSILONS), "exact"], rows)


def clusters(seed):
    rng = np.random.default_rng(seed)
    centres = 1.5 * CLUSTERS**0.1 * rng.standard_normal((CLUSTERS, 10))
    return rng.normal(centres[rng.integers(CLUSTERS, size=ROWS)])


def k_means(rows):
    return KMeans(CLUSTERS, n_init=10, random_state=0).fit(rows).cluster_centers_


def excess(centres, rows):
    """The squared error over that of k-means on the rows, in per cent."""
    ours, best = (cdist(rows, x, "sqeuclidean").min(axis=1).mean() for x in (centres, k_means(rows)))
    return 100 * (ours / best - 1)


def pycle_centres(rows, size, variance):
    frequencies = drawFrequencies("Gaussian", 10, size, variance * np.eye(10))
    features = SimpleFeatureMap("ComplexExponential", frequencies)
    sketch = computeSketch_DP(rows, features, 1.0, 1e-6, budget_split_num=0.98)
    solver = CLOMP_CKM(features, CLUSTERS, np.outer([-5, 5], np.ones(10)), sketch)  # a wider box does worse
    with warnings.catch_warnings(action="ignore"):
        solver.fit_several_times(4)
    return solver.get_centroids()


def k_means_table():
    np.random.seed(0)  # pycle's only source
    tuning = clusters(99)
    choices = [(size, variance) for size in (500, 1500) for variance in (5, 10, 20)]
    best = min(choices, key=lambda choice: excess(pycle_centres(tuning, *choice), tuning))
    ours, theirs = [], []
    for seed in range(REPEATS):
        rows = clusters(seed)
        ours.append(excess(k_means(table_prior(f"clusters-{seed}", rows, 10, 1, seed).sample(ROWS)), rows))
        theirs.append(excess(pycle_centres(rows, *best), rows))
    lines = [["k-means on `sample`d rows", spread(ours, 1)], ["pycle's compressive k-means", spread(theirs, 1)]]
    return markdown(["ε = 1", "squared error above that of k-means on the raw rows, %"], lines)


if __name__ == "__main__":
    tables = {"privacy": quality_table, "k-means": k_means_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", type=Path, required=True, help="a folder of clean pages to test on")
    parser.add_argument("--only", nargs="*", choices=tables, default=list(tables))
    parser.add_argument("--output", type=Path, default=Path("outputs/privacy"))
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        publish(options.page, name, tables[name]())
