"""A table's autoregressive prior: its sketch and its inference against direct sums, and what it learns."""

import json
import signal
from dataclasses import replace
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import FIXTURES, untrained_prior
from pytorch_lightning import Callback

from clsgd_lightning import (
    DoubtfulResultWarning,
    Privacy,
    UserError,
    denoise,
    load_prior,
    load_sketch,
    merge,
    save_prior,
    sketch_dataset,
    train,
)
from clsgd_lightning.evaluation.draws import checked_draws
from clsgd_lightning.priors import AutoregressivePrior
from clsgd_lightning.restoration.points import denoise_points
from clsgd_lightning.signals import ArrayDataset
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.rows import points_in
from clsgd_lightning.sketching.tables.products import Products
from clsgd_lightning.training import Conditionals, ProductsDataModule, UnbiasedCLSGD

pytestmark = pytest.mark.filterwarnings("ignore::clsgd_lightning.signals.SkippedDataWarning")
QUICK = ["logger=csv", "trainer.progress=false", "sketch.size=3000", "batch.points=256"]


def sketched(rows, size=500, **options):
    return sketch_dataset(rows, size, progress=False, **options)


def with_random_weights(sketch):
    prior = AutoregressivePrior(sketch.layout, sketch.products.columns, 8)
    for parameter in prior.parameters():
        torch.nn.init.normal_(parameter, std=0.4)
    return prior


@pytest.fixture
def small(rng):
    """A prior of 4 × 3 × 5 rows, its sketch, those rows and their probabilities."""
    sketch = sketched(rng.integers(0, [4, 3, 5], (2000, 3)).astype(float))
    prior = with_random_weights(sketch)
    rows = np.array(list(product(range(4), range(3), range(5))), float)
    return prior, sketch, rows, np.exp(prior.log_prob(rows))


def test_the_products_are_the_means_that_they_claim_and_merge(rng):
    rows = np.c_[rng.integers(0, 3, 900), rng.normal(size=(900, 3))]
    rows[rng.random(900) < 0.3, 2] = np.nan
    whole = sketched(rows, 3000)
    features = whole.product_map
    each, owners = features.features_of(rows).double().numpy(), features.owners
    pairs = [(each[a] * each[b]).mean() for a, b in combinations(range(len(each)), 2) if owners[a] < owners[b]]
    triples = [
        (each[a] * each[b] * each[c]).mean()
        for a, b in features.contexts.tolist()
        for c in features.coarse_features.tolist()
        if owners[b] < owners[c]
    ]
    assert triples and whole.products.count == 900 == whole.count
    np.testing.assert_allclose(whole.products.values, pairs + triples, atol=1e-5)
    merge([sketched(part, like=whole) for part in (rows[:200], rows[200:])]).save("both.safetensors")
    both = load_sketch("both.safetensors").products
    np.testing.assert_allclose(both.values, whole.products.values, atol=1e-5)
    assert [column.as_dict() for column in both.columns] == [column.as_dict() for column in whole.products.columns]


@pytest.mark.parametrize(("columns", "words"), [(100, 2), (4, 1000)])
def test_the_products_keep_to_the_size(rng, columns, words):
    rows = np.c_[np.arange(2000) % words, rng.normal(size=(2000, columns - 1))]
    sketch = sketched(ArrayDataset(None, data=rows, categorical=[0], min_count=1), 5000)
    assert 5000 < len(sketch.products.values) <= 10_000


def test_log_prob_is_normalised_and_is_what_sample_draws(small):
    prior, _, rows, chances = small
    assert chances.sum() == pytest.approx(1, abs=1e-4)
    at_once, in_small_draws = prior.sample(100_000, seed=0), np.vstack([prior.sample(2000, seed) for seed in range(50)])
    for drawn in (at_once, in_small_draws):
        np.testing.assert_allclose([(drawn == row).all(axis=1).mean() for row in rows], chances, atol=0.005)


def test_a_density_of_measurements_integrates_to_one(rng):
    prior = with_random_weights(sketched(rng.random((400, 2))))
    ticks = (np.arange(500) + 0.5) / 500 * 1.2 - 0.1
    assert np.exp(prior.log_prob(np.array(list(product(ticks, ticks))))).mean() * 1.44 == pytest.approx(1, abs=0.03)


def test_the_unbiased_estimate_of_the_models_sketch_is_its_sum_over_all_rows(small):
    prior, sketch, rows, chances = small
    each = sketch.product_map.features_of(rows)
    weighted = each * torch.from_numpy(chances).float()
    exact = torch.cat([weighted.sum(1), sketch.product_map.sums(each, weighted)])
    data = ProductsDataModule(sketch, 4096)
    data.draws_grids, data.second_grid = False, "fresh"
    for estimate in Conditionals(prior, sketch).on_two_grids(data.batch(0)):
        torch.testing.assert_close(estimate.values, exact, atol=0.02, rtol=0)


def test_denoising_filling_and_given_columns_follow_the_exact_posterior(small):
    prior, _, rows, chances = small
    noisy = np.tile([1.3, 1.0, 2.6], (40, 1))
    posterior = chances * np.exp(-((rows[:, [0, 2]] - [1.3, 2.6]) ** 2).sum(1) / 2 / 0.8**2) * (rows[:, 1] == 1)
    result = denoise(noisy, prior, [0.8, 0, 0.8])
    np.testing.assert_allclose(result.mean(0), posterior @ rows / posterior.sum(), atol=0.04)

    given = chances * (rows[:, 2] == 4)
    drawn = prior.sample(8000, seed=0, given={2: 4})
    np.testing.assert_allclose(drawn.mean(0), given @ rows / given.sum(), atol=0.05)
    filled = denoise(np.array([[np.nan, np.nan, 4]]), prior, fill=True)[0]
    assert np.abs(filled - given @ rows / given.sum()).max() < 0.65 and not (filled % 1).any()
    with pytest.raises(UserError, match="no such value"):
        prior.sample(5, given={2: 40})


@pytest.mark.parametrize("sigma", [0.01, 1, 10, 300, 30_000])
def test_noise_far_finer_than_a_bin_does_not_grow(sigma, rng):
    rows = np.c_[rng.lognormal(10.5, 0.5, 6000).round(), rng.integers(18, 70, 6000)]
    prior, clean = untrained_prior(rows[:5000]), rows[5000:]
    noisy = rng.normal(clean, [sigma, 0])
    assert np.std(denoise_points(noisy, prior, [sigma, 0]) - clean) < 1.05 * np.std(noisy - clean)


def test_a_text_table_keeps_its_words_in_parquet(clsgd, rng):
    real = people(600, rng)
    real.to_csv("in.csv", index=False)
    save_prior(untrained_prior("in.csv"), "prior.safetensors")
    clsgd("denoise", "in.csv", "-o", "out.parquet", "--prior", "prior.safetensors", "--sigma", "wage=300")
    result = pd.read_parquet("out.parquet")
    assert list(result) == list(real) and result["city"].tolist() == real["city"].tolist()
    assert result["wage"].isna().equals(real["wage"].isna()) and 0 < (result["wage"] - real["wage"]).std() < 300


def people(count, rng):
    """A wage that only the employed have, a city that fixes its state, a rare class, dates and cents."""
    status = rng.choice(["employed", "retired"], count, p=[0.7, 0.3])
    city = rng.integers(0, 20, count)
    is_rare = rng.random(count) < 0.02
    return pd.DataFrame(
        {
            "status": status,
            "wage": np.where(status == "employed", rng.lognormal(8, 0.4, count).round(2), np.nan),
            "city": [f"town {code}" for code in city],
            "state": [f"S{code % 4}" for code in city],
            "label": np.where(is_rare, "fraud", "fine"),
            "hour": np.where(is_rare, rng.integers(0, 5, count), rng.integers(7, 23, count)),
            "day": (pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 900, count), "D")).strftime(
                "%d.%m.%Y"
            ),
        }
    )


@pytest.mark.slow
def test_a_table_as_people_have_it_from_the_file_to_rows_and_back(clsgd, rng):
    real = people(5000, rng)
    real.to_csv("people.csv", index=False)
    data = ["dataset=array", "dataset.path=people.csv", "dataset.categorical=[status,city,state,label]"]
    clsgd("train", *data, *QUICK, "trainer.max_steps=500", "hydra.run.dir=run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert (metrics["status"], metrics["estimator"], list(metrics["fit"])) == ("ok", "unbiased", ["clsgd"])

    clsgd("sample", "run/prior.safetensors", "-n", 20_000, "-o", "drawn.csv")
    drawn = pd.read_csv("drawn.csv")
    assert (drawn["wage"].isna() == (drawn["status"] == "retired")).mean() > 0.99
    assert (drawn["status"] == "retired").mean() == pytest.approx(0.3, abs=0.02)
    assert (drawn["state"].str[1:].astype(int) == drawn["city"].str[5:].astype(int) % 4).mean() > 0.99
    assert (drawn["hour"][drawn["label"] == "fraud"] < 5).mean() > 0.9
    assert pd.to_datetime(drawn["day"], format="%d.%m.%Y").between("2021-01-01", "2023-06-20").all()
    assert drawn["wage"].dropna().round(2).equals(drawn["wage"].dropna())

    clsgd("sample", "run/prior.safetensors", "-n", 200, "-o", "given.csv", "--given", "state=S1,hour=2")
    given = pd.read_csv("given.csv")
    assert set(given["hour"]) == {2} and (given["label"] == "fraud").mean() > 0.8
    assert (given["city"].str[5:].astype(int) % 4 == 1).mean() > 0.95

    truth = real.dropna()[:40].reset_index(drop=True)
    gaps = truth.assign(state=None, wage=truth["wage"].where(truth.index > 4), day=truth["day"].where(truth.index > 1))
    gaps.to_csv("gaps.csv", index=False)
    clsgd("denoise", "gaps.csv", "-o", "whole.csv", "--prior", "run/prior.safetensors", "--fill")
    whole = pd.read_csv("whole.csv")
    pd.testing.assert_frame_equal(whole[5:], truth[5:])
    assert whole["wage"][:5].between(2000, 5000).all() and whole.notna().all(axis=None)
    assert denoise(gaps, load_prior("run/prior.safetensors"), fill=True)["state"].tolist() == truth["state"].tolist()


def test_a_resumed_run_ends_like_one_left_alone_and_its_checkpoint_opens(rng):
    class Stop(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if trainer.global_step == 15:
                signal.raise_signal(signal.SIGTERM)

    rows = rng.integers(0, 5, (2500, 3))
    settings = ["dataset=array", "dataset.hold_out=false", *QUICK, "trainer.max_steps=30"]
    whole = train(*settings, data=rows)
    with pytest.raises(KeyboardInterrupt):
        train(*settings, data=rows, directory="stopped", callbacks=[Stop()])
    resumed = train("resume=stopped")
    reopened = UnbiasedCLSGD.load_from_checkpoint("stopped/checkpoints/last.ckpt")
    for prior in (resumed.prior, reopened.prior):
        torch.testing.assert_close(prior.state_dict(), whole.prior.state_dict(), atol=0, rtol=0)


def test_the_raw_rows_train_the_same_network(rng):
    first = rng.integers(0, 6, 3000)
    run = train(
        "dataset=array",
        "recipe=direct",
        "logger=csv",
        "batch.points=128",
        "trainer.max_steps=120",
        data=np.c_[first, (3 * first) % 7],
    )
    drawn = run.prior.sample(1000, seed=0)
    assert run.metrics["sketch"] is None and (drawn[:, 1] == 3 * drawn[:, 0] % 7).mean() > 0.97


def test_the_check_catches_what_columns_and_correlations_hide(rng):
    first, second = rng.integers(0, 4, (2, 3000))
    rows = np.c_[first, rng.random(3000), second, np.abs(first - second)].astype(float)
    sketch = sketched(rows)
    independent = AutoregressivePrior(sketch.layout, sketch.products.columns)
    draws = checked_draws(independent, sketch, [Example("", rows[:1000])])
    assert draws.scores["correlation_error"] < 0.05 and "a classifier tells" in draws.complaint
    assert checked_draws(independent, sketch, [Example("", independent.sample(1000, seed=5))]).complaint is None

    rows = np.c_[first, rng.random(3000), first % 3 == 0]
    sketch = sketched(rows)
    draws = checked_draws(AutoregressivePrior(sketch.layout, sketch.products.columns), sketch, [Example("", rows)])
    assert draws.furthest_pairs[0] == "column 0 and column 2"

    rows = np.c_[rows[:, 1], rows[:, 1] + 0.5 * rng.random(3000)]
    sketch = sketched(rows)
    unruled = AutoregressivePrior(replace(sketch.layout, rules=(), min_count=1), sketch.products.columns)
    assert "break the rule column 0 < column 1" in checked_draws(unruled, sketch, [Example("", rows)]).complaint


def test_rows_that_do_not_fit_are_named_and_not_dragged(rng):
    a = rng.normal(50, 10, 3000)
    rows = np.c_[a, 2 * a + rng.normal(0, 2, 3000)]
    settings = ["dataset=array", "recipe=mixture", "mixture.components=1", "mixture.steps=100", "logger=csv"]
    noisy = np.array([[52.0, 100], [50, -999]])
    with pytest.warns(DoubtfulResultWarning, match="1 of 2 rows do not fit"):
        result = denoise(noisy, train(*settings, data=rows).prior, [3, 0])
    assert result[0, 0] == pytest.approx(50.2, abs=0.6) and result[1, 0] == 50


@pytest.mark.filterwarnings("ignore::clsgd_lightning.sketching.PrivacyWarning")
def test_private_products_have_their_stated_noise_merge_and_find_repeated_values(rng):
    def table(count):
        kind = rng.integers(0, 4, count)
        return pd.DataFrame({"kind": kind, "dose": rng.choice([0.125, 0.37], count) + kind % 2, "x": rng.random(count)})

    budget = Privacy(1, bounds={"kind": [0, 1, 2, 3], "dose": (0, 2), "x": (0, 1)})
    rows = table(20_000)
    first = sketched(rows, None, privacy=budget)
    merge([first, sketched(table(20_000), like=first, privacy=budget)]).save("both.safetensors")
    own, exact = first.products, Products.of(points_in(rows, first.layout), first.product_map)
    is_noisy = (own.noise < 1) & (own.noise != 1 / own.noise.new_tensor(own.count))
    assert 0.1 < float(((own.values - exact.values) ** 2 / own.noise)[is_noisy].median()) < 1.5  # χ² has 0.45
    drawn = train("sketch.file=both.safetensors", "batch.points=128", "logger=csv").prior.sample(2000, seed=0)
    assert np.isin(drawn[:, 1], [0.125, 0.37, 1.125, 1.37]).mean() > 0.97
    assert ((drawn[:, 1] > 1) == (drawn[:, 0].astype(int) % 2 == 1)).mean() > 0.95
    assert sketched(table(5000), None, privacy=budget, products=False).products is None


def test_a_released_sketch_of_a_table_trains_a_mixture_and_says_why_not_more(refused):
    given = f"sketch.file={FIXTURES / 'v4' / 'table.safetensors'}"
    assert "earlier release" in refused("train", given, "recipe=autoregressive")
    metrics = train(given, "mixture.steps=30", "logger=csv").metrics
    assert metrics["settings"]["recipe"] == "mixture" and list(metrics["fit"]) == ["mixture"]


def test_a_value_beyond_the_tables_range_stays_and_tells_nothing(rng):
    sketch = sketched(rng.random((2000, 2)))
    prior = AutoregressivePrior(sketch.layout, sketch.products.columns)
    result = denoise_points(np.array([[1.5, 0.5], [1.02, 0.5], [-9999, 0.5]]), prior, 0.02)
    assert result[:, 0] == pytest.approx([1.5, 0.99, -9999], abs=0.008)
    assert result[:, 1] == pytest.approx(0.5, abs=0.008)


def test_raw_rows_are_not_learned_by_heart(rng):
    """The columns are independent and even, so no prior can do better than 1/8 for each."""
    rows = rng.integers(8, size=(900, 4)).astype(float)
    settings = "dataset=array", "recipe=direct", "trainer.max_steps=300", "batch.points=256", "logger=csv"
    prior = train(*settings, "evaluation.baselines=false", data=rows[:400]).prior
    assert prior.log_prob(rows[400:]).mean() > 4 * np.log(1 / 8) - 0.2


def test_a_large_private_table_is_not_biased_by_clipping(rng):
    """With so many rows the noise is slight, and weighing the rare ones down would leave retired people of 30."""
    age = rng.integers(18, 80, 40_000)
    work = np.where(age > 67, 2, rng.random(len(age)) < 0.3)
    privacy = "privacy.epsilon=1", "privacy.bounds=[[18,80],[0,2]]"
    drawn = train("dataset=array", *QUICK, *privacy, data=np.c_[age, work]).prior.sample(5000, seed=0)
    assert np.mean((drawn[:, 1] == 2) & (drawn[:, 0] < 55)) < 0.005
