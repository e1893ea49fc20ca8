"""What holds in every real row holds in the drawn ones, even before any training."""

import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from conftest import untrained_prior
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from clsgd_lightning import UserError, denoise, load_prior, save_prior, train
from clsgd_lightning.cli.main import main
from clsgd_lightning.signals import ArrayDataset


def orders(count=3000):
    rng = np.random.default_rng(0)
    net, fee = (np.where(rng.random(count) < share, rng.lognormal(5, 1, count), 0).round(2) for share in (0.6, 0.3))
    zone = rng.integers(1, 201, count)
    placed = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1500, count), "D")
    columns = {"total": (net + fee).round(2), "borough": np.array(list("ABCDE"))[zone * 7919 % 211 % 5], "zone": zone}
    columns |= {"net": net, "fee": fee, "loan": 25 * rng.integers(10, 1600, count), "placed": placed}
    columns |= {"shipped": placed + pd.to_timedelta(rng.integers(1, 6, count), "D"), "weekday": placed.day_name()}
    return pd.DataFrame(columns).assign(size=np.where(net > 200, "large", "small"))


def assert_keeps_the_rules(drawn, real):
    np.testing.assert_allclose(drawn["total"], drawn["net"] + drawn["fee"], atol=1e-6)
    assert (drawn["zone"].map(real.groupby("zone")["borough"].first()) == drawn["borough"]).mean() > 0.995
    assert (drawn["loan"] % 25 == 0).all() and drawn["net"].round(2).equals(drawn["net"]) and drawn["fee"].min() >= 0
    assert (drawn["shipped"] - drawn["placed"]).dt.days.between(1, 5).all()
    assert (drawn["placed"].dt.day_name() == drawn["weekday"]).all()
    assert ((drawn["net"] > 200) == (drawn["size"] == "large")).mean() > 0.995


@pytest.mark.parametrize("given", [{}, {"total": (100, 150)}, {"borough": ["A", "C"], "placed": "2022-01-01.."}])
def test_sums_orders_lookups_and_steps_hold(given):
    save_prior(untrained_prior(real := orders()), "prior.safetensors")
    drawn = load_prior("prior.safetensors").sample_frame(3000, seed=0, given=given)
    assert_keeps_the_rules(drawn, real)
    if "total" in given:
        assert drawn["total"].between(100, 150).all() and drawn["total"].nunique() > 1000
    elif given:
        assert set(drawn["borough"]) == {"A", "C"} and drawn["placed"].min() >= pd.Timestamp("2022-01-01")


def test_a_mixture_keeps_them_too_and_takes_given_columns():
    settings = "recipe=mixture", "mixture.components=4", "mixture.steps=60", "sketch.size=500", "logger=csv"
    drawn = train(*settings, data=(real := orders())).prior.sample_frame(500, seed=0, given={"loan": (0, 9000)})
    assert_keeps_the_rules(drawn, real)
    assert drawn["loan"].max() <= 9000


@given(st.integers(0, 999), st.lists(st.sampled_from([-1, 1, 2, 1.8]), min_size=1, max_size=4), st.floats(0, 0.1))
def test_a_planted_sum_is_found_among_gaps_and_nothing_else(seed, weights, gaps):
    rng = np.random.default_rng(seed)
    rows = rng.lognormal(3, 1, (400, 7)).round(2)
    rows[:, 5] = rows[:, : len(weights)] @ weights + 32
    rows[rng.random(rows.shape) < gaps] = np.nan
    (rule,) = (x for x in ArrayDataset(None, data=rows).layout.rules if type(x).__name__ == "Sum")
    assert sorted(rule.places) == [*range(len(weights)), 5]
    assert not rule.broken(rows).any() and rule.broken(np.nan_to_num(rows) + np.eye(7)[5] * 99).any()


def test_one_real_row_that_breaks_a_rule_ends_it():
    real = orders()
    real.loc[7, "total"] += 1
    assert "Sum" not in {type(rule).__name__ for rule in ArrayDataset(None, data=real).layout.rules}


def test_a_gap_that_a_rule_fixes_is_filled_exactly():
    real = orders()
    filled = denoise(real[:20].assign(fee=np.nan), untrained_prior(real), fill=True)
    np.testing.assert_allclose(filled["fee"], real["fee"][:20], atol=1e-6)


def test_no_point_is_drawn_between_the_towns(rng):
    places = rng.uniform([30, -120], [48, -70], (12, 2))[rng.integers(0, 12, 4000)] + rng.normal(0, 0.05, (4000, 2))
    assert (KDTree(places).query(untrained_prior(places).sample(9000, seed=0))[0] > 0.3).mean() < 0.02


@pytest.mark.parametrize("given", [{"loan": (9e9, None)}, {"loan": (9, 1)}, {"borough": "Z"}, {"total": 0, "net": 500}])
def test_what_no_row_has_is_refused(given):
    with pytest.raises(UserError, match="no such value|A range|one of|Next to no row"):
        untrained_prior(orders()).sample(10, given=given)


FAULTS = {
    "equal to": (lambda x: orders(), "as close to a real row"),
    "sum": (lambda x: x.assign(total=x["total"] + (x.index % 20 == 0)), "break the rule 'total' = "),
    "steps": (lambda x: x.assign(loan=x["loan"] + x.index % 7), "loan has steps of 25"),
    "column": (lambda x: x.assign(loan=x["loan"] // 50 * 25), "'loan' is at a distance"),
    "word": (lambda x: x.assign(size="huge"), "'size' is at a distance"),
}


@pytest.mark.parametrize("fault", [None, *FAULTS])
def test_the_owners_check_passes_fresh_rows_and_names_each_fault(fault, capsys):
    both = orders(6000)
    real, fresh = orders() if fault == "equal to" else both[:3000], both[3000:]
    real.to_csv("real.csv", index=False)
    (FAULTS[fault][0](fresh) if fault else fresh).to_parquet("drawn.parquet")
    with pytest.raises(SystemExit, match="rows are off") if fault else nullcontext():
        main(["evaluate", "real.csv", "--drawn", "drawn.parquet", "--json", *["--report", "x.html"] * (not fault)])
    found = json.loads(capsys.readouterr().out)
    assert (found["status"] == "failed") == bool(fault) and len(found["columns"]) == 10
    assert FAULTS[fault][1] in "".join(found["faults"]) if fault else found["scores"]["told"] < 0.55
