"""Every column of a table on its own terms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import FIXTURES
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from clsgd_lightning import UserError, denoise, load_prior, load_sketch, merge, sketch_dataset, train
from clsgd_lightning.priors.em import averaged, fitted
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.signals import ArrayDataset, Layout

QUICK = "dataset=array", "recipe=mixture", "logger=csv", "sketch.size=2000", "mixture.steps=120"


def people(count, seed=0):
    rng = np.random.default_rng(seed)
    job = rng.choice(3, count, p=[0.6, 0.3, 0.1])
    age = rng.integers(18, 50, count) + 15 * job
    return pd.DataFrame(
        {
            "age": age,
            "job": np.array(["clerk", "None", "judge"])[job],
            "income": np.exp(age / 20 + 0.5 * rng.standard_normal(count)),
            "gain": np.where(rng.random(count) < 0.8, 0, rng.exponential(1e6, count)),
            "member": (rng.random(count) < 0.2 + 0.3 * job).astype(int),
            "year": 2020,
        }
    )


def prior_of(rows):
    """By EM on the vectors, which is quick, and as much at the mercy of their scales as any recipe."""
    layout = sketch_dataset(rows, 10, progress=False).layout
    return averaged([fitted(layout.to_vectors(rows), 3, 1e-3, 0)], 1e-3, layout, (0.05, 0.4))


@given(st.integers(0, 2), st.floats(-12, 12), st.floats(-1000, 1000))
def test_the_units_of_one_column_change_nothing_else(column, exponent, shift):
    rows = people(400)[["income", "gain", "age"]].to_numpy() + [0, 0, 0.123]
    scales, shifts = np.ones(3), np.zeros(3)
    scales[column] = 10**exponent
    shifts[column] = shift * scales[column] * rows[:, column].std()
    first, second = (sketch_dataset(x, 30, progress=False) for x in (rows, rows * scales + shifts))
    torch.testing.assert_close(first.frequencies, second.frequencies, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(first.values, second.values, rtol=0, atol=1e-4)


@pytest.mark.parametrize("column", range(3))
def test_nor_in_samples_densities_and_denoising(column, rng):
    rows = people(1000)[["income", "gain", "age"]].to_numpy() + [0, 0, 0.123]
    scales, shifts = np.where(np.arange(3) == column, [[1e-5], [-7.0]], [[1], [0]])
    first, second = prior_of(rows), prior_of(rows * scales + shifts)
    np.testing.assert_allclose((second.sample(200, 0) - shifts) / scales, first.sample(200, 0), rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(second.log_prob(rows * scales + shifts) + np.log(1e-5), first.log_prob(rows), atol=0.01)
    sigmas = np.array([3, 1e5, 2])
    noisy = rows + sigmas * rng.standard_normal(rows.shape)
    moved = (denoise(noisy * scales + shifts, second, sigmas * scales) - shifts) / scales
    assert np.abs((moved - denoise(noisy, first, sigmas)) / sigmas).max() < 0.02


def test_a_sigma_for_each_column_gives_the_gaussians_posterior_mean(rng):
    variances, axes = np.linalg.eigh(covariance := np.array([[1.0, 0.8], [0.8, 1]]))
    tensors = (torch.tensor(np.array([x]), dtype=torch.float32) for x in ([1], [1], [0, 0], axes, variances))
    prior = MixturePrior(Layout("points", 2, columns=("a", "b")), (0.1, 1), *tensors)
    noisy = rng.standard_normal((9, 2))
    for sigma, sigmas in (([0.2, 3], [0.2, 3]), ("b=3, a=1/5", [0.2, 3]), ({"a": 0.5}, [0.5, 0])):
        exact = noisy @ np.linalg.solve(covariance + np.diag(sigmas) ** 2, covariance)
        np.testing.assert_allclose(denoise(noisy, prior, sigma), exact, atol=2e-3)
    for sigma in ([1, 2, 3], {"c": 1}, [1, -1]):
        with pytest.raises(UserError, match="sigma"):
            denoise(noisy, prior, sigma)


def test_a_density_with_heavy_tails_and_counts_adds_up_to_one(rng):
    cost = rng.lognormal(0, 1.2, 4000)
    prior = prior_of(np.c_[cost, rng.poisson(cost.clip(0, 3))])
    assert not prior.layout.is_linear
    logs, counts = np.meshgrid(np.linspace(-6, 6, 3000), np.arange(14))
    densities = np.exp(prior.log_prob(np.c_[np.exp(logs).ravel(), counts.ravel()]) + logs.ravel())
    assert densities.sum() * 12 / 3000 == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_a_table_with_words_and_gaps_from_file_to_samples(clsgd, rng):
    rows = people(1500)
    written = rows.assign(note="x", mostly_empty=np.where(rows.index < 99, 1.0, np.nan)).astype(object)
    written.loc[:9, "age"], written.loc[10:29, "income"], written.loc[30, "job"] = "n/a", "", ""
    written.to_csv("people.csv", index=False)
    run = train(*QUICK, "dataset.categorical=[job]", data="people.csv")
    log = (run.directory / "train.log").read_text()
    assert "job (3)" in log and "Warning" not in log
    assert run.metrics["status"] == "ok" and (run.directory / "figures" / "correlations.png").exists()

    prior = run.directory / "prior.safetensors"
    clsgd("sample", prior, "-n", 4000, "-o", "drawn.csv")
    drawn = pd.read_csv("drawn.csv", keep_default_na=False, na_values=["", "n/a"])
    assert list(drawn) == list(written) and drawn["mostly_empty"].notna().mean() == pytest.approx(0.066, abs=0.02)
    drawn = drawn[list(rows)].dropna().astype({"age": int})
    assert drawn.dtypes.equals(rows.dtypes) and set(drawn.year) == {2020} and set(drawn.member) == {0, 1}
    for name in ("age", "income", "gain", "member"):
        assert stats.ks_2samp(rows[name], drawn[name]).statistic < 0.035
        assert rows[name].min() <= drawn[name].min() and drawn[name].max() <= rows[name].max()
    np.testing.assert_allclose(drawn.groupby("job").age.mean(), rows.groupby("job").age.mean(), atol=2.5)
    rows = rows.assign(note="x", mostly_empty=1.0)
    odd = rows[:50].assign(job="judge", age=20)
    assert run.prior.log_prob(rows[:50]).mean() > run.prior.log_prob(odd).mean() + 2
    np.testing.assert_allclose(run.prior.log_prob(rows[:5].to_numpy()), run.prior.log_prob(rows[:5]))

    rows.assign(age=rows.age + 8 * rng.standard_normal(1500)).to_csv("noisy.csv", index=False)
    clsgd("denoise", "noisy.csv", "-o", "clean.csv", "--prior", prior, "--sigma", "age=8")
    clean = pd.read_csv("clean.csv", keep_default_na=False)
    assert (clean.age - rows.age).std() < 6
    pd.testing.assert_frame_equal(clean.drop(columns="age"), rows.drop(columns="age"))


def test_a_table_of_words_alone():
    Path("t.csv").write_text("colour;size\n" + "red;S\nred;M\nblue;L\n" * 10)
    sketch = sketch_dataset(ArrayDataset("t.csv", categorical=["size", "colour"]), 10, progress=False)
    assert sketch.count == 30 and [set(words) for words in sketch.layout.words.values()] == [
        {"red", "blue"},
        set("SML"),
    ]


def test_shards_that_differ_merge_into_the_sketch_and_the_histograms_of_all():
    rows = people(6000).sort_values("income").assign(year=np.repeat([2020, 2021], 3000))
    halves = [ArrayDataset(None, data=half, categorical="job") for half in (rows[:3000], rows[3000:])]
    first = sketch_dataset(halves[0], 50, progress=False)
    first.save("first.safetensors")
    both = merge([load_sketch("first.safetensors"), sketch_dataset(halves[1], like=first, progress=False)])
    torch.testing.assert_close(both.values, sketch_dataset(rows, like=first, progress=False).values, atol=1e-5, rtol=0)
    for name, marginal in zip(rows, both.layout.marginals, strict=True):
        if name != "job":
            assert stats.ks_2samp(marginal.quantiles(np.linspace(0, 1, 9999)), rows[name]).statistic < 0.02
    updated = first.update(rows[:12].assign(job=["poet"] * 5 + ["monk"] + ["clerk"] * 6))
    assert updated.count == 3012 and updated.layout.words[1][-2:] == ("poet", "(other)")


def test_a_run_whose_samples_are_off_is_not_ok(rng):
    rows = rng.standard_normal((2000, 2))
    np.save("other.npy", rows @ [[1, 0.9], [0, 0.4]])
    run = train(*QUICK, "mixture.components=1", "dataset.validation_path=other.npy", data=rows)
    assert run.metrics["status"] == "underfitted" and "correlated by" in run.metrics["message"]


def test_files_of_version_4_keep_their_columns():
    sketch, prior = (
        load_sketch(FIXTURES / "v4" / "table.safetensors"),
        load_prior(FIXTURES / "v4" / "table_prior.safetensors"),
    )
    assert sketch.update(people(10)).count == sketch.count + 10
    assert set(prior.sample(500, 0)[:, 1]) == {"clerk", "None", "judge"}
