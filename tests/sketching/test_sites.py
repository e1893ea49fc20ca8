"""Sketches of tables merge with nothing agreed but the names of the columns."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES, ROOT

from clsgd_lightning import Privacy, UserError, load_prior, load_sketch, merge, sketch_dataset, train
from clsgd_lightning.evaluation.draws import checked_draws
from clsgd_lightning.priors import AutoregressivePrior
from clsgd_lightning.signals.rows import points_in
from clsgd_lightning.sketching.tables.products import Products

QUICK = ["logger=csv", "trainer.progress=false", "batch.points=256", "trainer.max_steps=150"]
BOUNDS = {"age": (18, 90), "work": ["full", "part", "retired"], "wage": (0, 10_000), "region": ["north", "south"]}


def people(count, seed=0):
    rng = np.random.default_rng(seed)
    age = rng.integers(18, 90, count)
    work = np.where(age > 66, "retired", rng.choice(["full", "part"], count))
    wage = np.where(age > 66, np.nan, (40 * age * (1 + (work == "full")) + rng.normal(0, 200, count)).round())
    return pd.DataFrame({"age": age, "work": work, "wage": wage, "region": np.where(age % 2, "north", "south")})


def by_age(rows):
    """The oldest site has no wage at all, and each has its columns in an order of its own."""
    young, middle, old = (rows[rows["age"].between(*ages)] for ages in ((0, 40), (41, 66), (67, 99)))
    return [young, middle.iloc[:, ::-1], old.iloc[:, [2, 0, 3, 1]]]


def sketched(rows, **options):
    return sketch_dataset(rows, progress=False, **options)


def assert_has_the_products_of(sketch, rows):
    exact = Products.of(points_in(rows, sketch.layout), sketch.product_map)
    assert (
        sketch.count == len(rows) and float((sketch.products.values - exact.values).norm() / exact.values.norm()) < 0.2
    )
    for own, other in zip(sketch.products.columns, exact.columns, strict=True):
        assert np.abs(own.shares - other.shares).sum() < 0.12


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_pooled_products_are_those_of_all_rows_in_any_order(order):
    sites = by_age(rows := people(9000))
    first, second, third = (sketched(sites[index]) for index in order)
    merge([merge([first, second]), third]).save("all.safetensors")
    assert_has_the_products_of(merged := load_sketch("all.safetensors"), rows)
    assert merged.layout.columns == tuple(sites[order[0]]) and len(merged.parts) == 3


def test_like_update_and_streams_learn_later_words_and_ranges(monkeypatch):
    sites = by_age(rows := people(9000))
    first = sketched(sites[0])
    assert_has_the_products_of(merge([first, *(sketched(site, like=first) for site in sites[1:])]), rows)
    assert_has_the_products_of(first.update(sites[2]).update(sites[1]), rows)
    monkeypatch.setattr("clsgd_lightning.signals.streams._NUMBERS_IN_A_CHUNK", {"points": 100})
    assert_has_the_products_of(sketched(iter(sites[::-1])), rows)


def test_many_parts_make_no_larger_a_sketch_than_sixteen():
    rows = people(8000).sort_values("age")
    merged = merge([sketched(rows[start : start + 200], size=300) for start in range(0, 8000, 200)])
    assert len(merged.parts) == 16 and merged.count == 8000
    assert merged.layout.marginals[0].mean == pytest.approx(rows["age"].mean(), abs=0.1)


def test_codes_that_one_site_takes_for_numbers_are_words_for_all():
    tables = [
        pd.DataFrame({"x": np.arange(90) / 7, "rooms": np.resize(own, 90)}) for own in ([1, 2], ["2", "3+", "studio"])
    ]
    assert set(merge(list(map(sketched, tables))).layout.words[1]) == {"1", "2", "3+", "studio"}
    with pytest.raises(UserError, match="only one of them has the column 'rooms'"):
        merge([sketched(tables[0]), sketched(tables[1].rename(columns={"rooms": "z"}))])


def test_a_rule_of_all_sites_stays_and_that_of_one_goes(rng):
    def site(cities, is_capped):
        city, a, b = rng.choice(cities, 600), *rng.lognormal(3, 1, (2, 600)).round(2)
        limit = a + 9 * rng.random(600) if is_capped else rng.lognormal(3, 1, 600)
        return pd.DataFrame(
            {"city": [f"c{x}" for x in city], "state": city % 3, "a": a, "b": b, "sum": a + b, "cap": limit}
        )

    layout = merge([sketched(site(range(9), True)), sketched(site(range(5, 20), False).iloc[:, ::-1])]).layout
    rules = {rule.text(layout.labels): rule for rule in layout.rules}
    assert "a < cap" not in rules and len(rules["city fixes state"].spans) == 20
    assert {"sum = a + b", "sum = b + a"} & set(rules)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::clsgd_lightning.sketching.PrivacyWarning")
@pytest.mark.parametrize("budgets", [(None, None, None), (1, 2, 1)])
def test_one_prior_learns_sites_that_differ_and_loses_nobody(budgets):
    sites = by_age(rows := people(30_000))
    merged = merge(
        [sketched(x, privacy=eps and Privacy(eps, bounds=BOUNDS)) for x, eps in zip(sites, budgets, strict=True)]
    )
    run = train(*QUICK, data=merged)
    drawn = run.prior.sample_frame(9000, seed=0)
    assert run.metrics["status"] == "ok" and len(run.metrics["parts"]) == 3
    assert drawn["age"].mean() == pytest.approx(rows["age"].mean(), abs=1)
    assert (drawn["wage"].isna() == (drawn["work"] == "retired")).mean() > 0.96
    assert drawn["wage"].isna().mean() == pytest.approx(0.32, abs=0.03) and drawn[["age", "work"]].notna().all(
        axis=None
    )
    assert drawn["wage"].corr(drawn["age"]) == pytest.approx(rows["wage"].corr(rows["age"]), abs=0.12)
    assert not budgets[0] or run.prior.notes["privacy"].startswith("ε = 2,")


def test_a_prior_that_misses_a_part_is_told():
    merged = merge(list(map(sketched, by_age(people(9000)))))
    independent = AutoregressivePrior(merged.layout, merged.products.columns)
    assert "of the rows of part 3" in checked_draws(independent, merged, []).complaint


@pytest.mark.filterwarnings("ignore::clsgd_lightning.sketching.PrivacyWarning")
def test_a_private_sketch_keeps_dates_other_words_and_zeros_and_names_a_column_without_bounds(rng):
    days = (pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, 3400), "D")).strftime("%d.%m.%Y")
    work = np.where(np.arange(3400) == 0, "poet", rng.choice(["clerk", "judge", "unlisted"], 3400))
    rows = pd.DataFrame({"day": days, "work": work, "loss": np.where(rng.random(3400) < 0.05, 1900, 0)})
    bounds = {"day": ["01.01.2019", "31.12.2022"], "work": ["clerk", "judge", "poet"], "loss": (0, 5000)}
    sketch = sketched(rows, privacy=Privacy(1, bounds=bounds))
    drawn = AutoregressivePrior(sketch.layout, sketch.products.columns).sample_frame(3400, seed=0)
    assert (drawn["work"] == "(other)").mean() == pytest.approx(1 / 3, abs=0.05) and (
        drawn["work"] == "poet"
    ).sum() < 99
    assert drawn["day"].str.endswith(".2020").mean() > 0.9 and (drawn["loss"] == 0).mean() > 0.92
    assert sketched(rows, like=sketch).guarantee.budgets == ((1, 1e-6),)
    with pytest.raises(UserError, match="'loss' .* has no bounds"):
        sketched(rows, privacy=Privacy(1, bounds={name: bounds[name] for name in ("day", "work")}))
    assert sketched(rows, privacy=Privacy(1, bounds=bounds | {"loss": None})).layout.columns == ("day", "work")


def test_a_private_run_on_words_with_real_test_rows_says_so():
    people(3000)[["work", "region"]].to_csv("t.csv", index=False)
    private = "privacy.epsilon=1", "privacy.bounds={work:[full,part,retired],region:[north,south]}"
    run = train("dataset.path=t.csv", "dataset.test_path=t.csv", *private, *QUICK[:3], "trainer.max_steps=10")
    assert "not covered" in run.metrics["privacy"] and "not covered" in (run.directory / "train.log").read_text()


def test_a_sketch_of_version_5_merges_with_a_new_one_and_files_of_version_6_open():
    old = load_sketch(FIXTURES / "v5" / "points_sketch.safetensors")
    rows = load_prior(FIXTURES / "v5" / "points_prior.safetensors").sample_frame(300, seed=0)
    merged = merge([sketched(rows), old])
    assert merged.count == old.count + 300 and merged.layout.min_count == 1
    sketch, prior = (
        load_sketch(FIXTURES / "v6" / "sites.safetensors"),
        load_prior(FIXTURES / "v6" / "prior.safetensors"),
    )
    assert (sketch.count, len(sketch.parts), prior.layout.columns) == (900, 3, ("age", "work", "wage", "region"))
    assert prior.log_prob(people(3))[0] == pytest.approx(-6.0614, abs=1e-3)


@pytest.mark.slow
def test_dask_sketches_a_partitioned_dataset():
    pytest.importorskip("distributed")
    (rows := people(4000)).to_parquet("people", partition_cols=["work", "region"])
    script = runpy.run_path(str(ROOT / "scripts" / "sketch_with_dask.py"))
    script["main"](Path("people"), Path("all.safetensors"), processes=False)
    assert_has_the_products_of(load_sketch("all.safetensors"), rows)
