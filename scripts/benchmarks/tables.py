"""A prior from a table's sketch, against scikit-learn's GaussianMixture on its rows. Finished runs are reused."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from measuring import markdown, publish, train
from scipy.special import softmax
from sklearn import datasets
from sklearn.mixture import GaussianMixture

from clsgd_lightning import denoise, load_prior


def standardised(rows):
    return (rows - rows.mean(axis=0)) / rows.std(axis=0)


def gain(denoiser, clean):
    """The mean SNR gain at 0.3 and 0.4 of the data's deviation."""
    repeated = np.tile(clean, (max(1, 3000 // len(clean)), 1))
    noise = np.random.default_rng(1).standard_normal(repeated.shape)
    sigmas = np.sqrt(clean.var(axis=0).mean()) * np.array([0.3, 0.4])
    errors = [np.square((denoiser(repeated + s * noise, s) - repeated) / s).mean() for s in sigmas]
    return -10 * np.log10(errors / np.square(noise).mean()).mean()


def posterior_mean(model):
    def denoiser(noisy, sigma):
        covariances = model.covariances_ + sigma**2 * np.eye(noisy.shape[1])
        offsets = noisy - model.means_[:, None]
        pulls = offsets @ np.linalg.inv(covariances)
        constants = np.log(model.weights_) - np.linalg.slogdet(covariances)[1] / 2
        shares = softmax(constants[:, None] - (pulls * offsets).sum(axis=2) / 2, axis=0)
        return noisy - sigma**2 * np.einsum("kn,knd->nd", shares, pulls)

    return denoiser


def tuned_em(rows):
    """Its size and floor are chosen on a fifth of the rows, and then it is fitted to them all."""
    held, variance = min(1000, len(rows) // 5), rows.var(axis=0).mean()

    def fitted(size, floor, rows):
        with warnings.catch_warnings(action="ignore"):
            return GaussianMixture(size, reg_covar=floor * variance, max_iter=30, random_state=0).fit(rows)

    sizes = [size for size in (1, 2, 4, 8, 32, 64, 128) if 4 * size <= len(rows)]
    choices = [(size, floor) for size in (sizes[-2:] if len(rows) > 5000 else sizes) for floor in (1e-4, 1e-2)]
    best = max(choices, key=lambda choice: gain(posterior_mean(fitted(*choice, rows[held:][:6000])), rows[:held]))
    return fitted(*best, rows)


def row_for(name, rows, folder):
    rows = np.random.default_rng(0).permutation(rows)
    test, rows = np.split(rows, [min(2000, len(rows) // 4)])
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "rows.npy", rows)
    metrics = train(folder / "run", "dataset=array", f"dataset.path={folder / 'rows.npy'}")
    prior, model = load_prior(folder / "run" / "prior.safetensors"), tuned_em(rows)
    gains = gain(lambda noisy, sigma: denoise(noisy, prior, sigma), test), gain(posterior_mean(model), test)
    likelihoods = f"{prior.log_prob(test).mean():.1f} / {model.score(test):.1f}"
    return [name, "{:,} × {}".format(*rows.shape), *(f"{x:.2f}" for x in gains), likelihoods, metrics["status"]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs/tables"))
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    tables = {
        "iris": datasets.load_iris().data,
        "wine, standardised": standardised(datasets.load_wine().data),
        "breast cancer, standardised": standardised(datasets.load_breast_cancer().data),
        "diabetes": datasets.load_diabetes().data,
        "digits": datasets.load_digits().data,
    }
    lines = [row_for(*table, options.output / str(index)) for index, table in enumerate(tables.items())]
    header = ["table", "size", "our gain, dB", "EM's on the rows", "held-out log-likelihood, ours / EM's", "status"]
    publish(options.page, "tables", markdown(header, lines))
