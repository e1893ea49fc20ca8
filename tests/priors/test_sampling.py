"""A prior of points is a density, in the data's own units."""

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import CLSGD_STEPS, FIXTURES, SMALL, TEACHING
from scipy.stats import multivariate_normal
from sklearn.datasets import load_wine
from sklearn.mixture import GaussianMixture

from clsgd_lightning import UserError, denoise, load_prior, train
from clsgd_lightning.priors import NetworkPrior, UnnormalisedWarning
from clsgd_lightning.signals import Layout

TRUTH = multivariate_normal([500, -3], [[400, 120], [120, 100]])


def test_rows_and_densities_in_the_datas_units(clsgd):
    frame = pd.DataFrame(TRUTH.rvs(20_000, 0), columns=["mass", "charge"])
    run = train(
        "recipe=correction",
        *SMALL,
        *CLSGD_STEPS,
        *TEACHING,
        "mixture.components=1",
        "mixture.steps=200",
        "logger=csv",
        data=frame,
    )
    prior = load_prior(run.directory / "stages" / "distillation.safetensors")
    np.testing.assert_allclose(prior.log_prob(frame[:200][["charge", "mass"]]), TRUTH.logpdf(frame[:200]), atol=0.4)
    assert prior(torch.zeros(1, 2)).isfinite().all()

    clsgd("sample", run.directory / "prior.safetensors", "-n", 5000, "-o", "rows.csv")
    rows = pd.read_csv("rows.csv")
    assert list(rows) == ["mass", "charge"]
    np.testing.assert_allclose(rows.mean(), TRUTH.mean, atol=1.5)
    np.testing.assert_allclose(rows.cov(), TRUTH.cov, rtol=0.15)


@pytest.mark.parametrize("name", ["v3/taught", "v2/corrected", "v1/relu", "v1/mixture"])
def test_saved_priors_integrate_to_one_and_sample_their_own_density(name, rng):
    prior = load_prior(FIXTURES / f"{name}.safetensors")
    if prior.layout.signal != "points":
        with pytest.raises(UserError, match="priors of points"):
            prior.sample(1)
        return
    rows = prior.sample(4000, seed=0)
    nodes = rng.uniform(rows.min(axis=0), rows.max(axis=0), (500_000, prior.layout.size))
    masses = np.exp(prior.log_prob(nodes)) * np.ptp(rows, axis=0).prod() / len(nodes)
    assert masses.sum() == pytest.approx(1, abs=0.03)
    assert (np.abs(masses @ nodes - rows.mean(axis=0)) < 0.08 * rows.std(axis=0)).all()


def test_an_unnormalised_value_says_so():
    with pytest.warns(UnnormalisedWarning):
        NetworkPrior(torch.nn.Linear(5, 5), Layout("points", 5)).log_prob(np.zeros((1, 5)))


def test_a_small_table_does_as_well_as_em_on_its_rows(rng):
    rows = rng.permutation(load_wine().data)
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    run = train(
        "dataset=array", "recipe=mixture", "sketch.size=5000", "mixture.steps=400", "logger=csv", data=rows[50:]
    )
    clean = np.tile(rows[:50], (40, 1))
    noisy = clean + 0.35 * rng.standard_normal(clean.shape)

    def error_of_em(size):
        model = GaussianMixture(size, reg_covar=0.01, random_state=0).fit(rows[50:])
        covariances = model.covariances_ + 0.35**2 * np.eye(13)
        parts = list(zip(model.weights_, model.means_, covariances, strict=True))
        shares = np.array([weight * multivariate_normal(mean, spread).pdf(noisy) for weight, mean, spread in parts])
        pulls = np.array([np.linalg.solve(spread, (noisy - mean).T).T for _, mean, spread in parts])
        return np.std(noisy - 0.35**2 * (shares[..., None] * pulls).sum(0) / shares.sum(0)[:, None] - clean)

    own = np.std(denoise(noisy, run.prior, 0.35) - clean)
    assert 20 * np.log10(own / min(map(error_of_em, (1, 2, 3, 5)))) < 0.2
    assert run.metrics["status"] == "ok" and run.prior.log_prob(rows[:50]).mean() > -20
