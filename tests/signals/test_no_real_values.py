"""What few rows have, and what identifies a person, is in no file of a run."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES, TABLE, untrained_prior
from hypothesis import given
from hypothesis import strategies as st

from clsgd_lightning import train
from clsgd_lightning.formats.container import read_description
from clsgd_lightning.formats.fields import Field
from clsgd_lightning.signals.marginals import Marginal


@given(st.integers(0, 999), st.integers(1, 800), st.sampled_from([0, 2, 12]), st.floats(0, 0.99), st.floats(0.1, 3))
def test_no_end_of_a_bin_is_a_rare_value_and_each_bin_has_enough_rows(seed, count, decimals, zeros, spread):
    rng = np.random.default_rng(seed)
    values = (rng.lognormal(4, spread, count) * (rng.random(count) > zeros)).round(decimals)
    marginal = Marginal.of(values, Field())
    distinct, counts = np.unique(values, return_counts=True)
    lows, highs, shares = np.array(marginal.bins).T
    assert not np.isin([*lows, *highs], distinct[counts < 5]).any()
    assert (shares * count).min() > min(count, 5) - 0.01 and (lows[1:] >= highs[:-1]).all()


def customers(count=1500):
    rng = np.random.default_rng(0)
    who = rng.integers(0, 40, count)
    columns = {
        "row": np.arange(1, count + 1),
        "a": rng.integers(2 * 10**9, 10**10, 40)[who],
        "b": np.array([f"+44 20 7946 {x:04}" for x in rng.integers(0, 9999, 40)])[who],
        "c": np.array([f"user{x}@mail{x}.org" for x in range(40)])[who],
        "d": np.array(
            [f"{first} Zzyzx{'abcdefghij'[x % 10]}" for x, first in enumerate(["Mary", "John", "Ali", "Wei"] * 10)]
        )[who],
        "account_no": rng.integers(10**5, 10**6, 40)[who],
        "comment": np.array(["Qwrtp was here", "Call Xylqz back"])[who % 2],
        "job": np.where(np.arange(count) < 4, "lion tamer", np.array(["clerk", "judge"])[who % 2]),
        "zone_id": who + 100,
        "cost": np.where(rng.random(count) < 0.1, rng.lognormal(9, 1.8, count), 0).round(2),
    }
    return pd.DataFrame(columns)


@pytest.mark.slow
def test_a_run_holds_no_identifier_and_no_rare_value(clsgd):
    real = customers()
    real.to_csv("in.csv", index=False)
    clsgd("train", "dataset.path=in.csv", *TABLE, "sketch.size=500", "logger=csv", "hydra.run.dir=run")
    clsgd("sample", "run/prior.safetensors", "-n", 3000, "-o", "drawn.csv")
    stored = "".join(json.dumps(read_description(path)) for path in Path("run").glob("*.safetensors"))
    stored += "".join(Path("run", name).read_text() for name in ("train.log", "metrics.json", "report.html"))
    stored = re.sub(r"base64,[^\"]*", "", stored)
    drawn = pd.read_csv("drawn.csv", dtype={"b": str})
    assert not set(re.findall(r"\d+\.?\d*", stored)) & set(real["cost"][real["cost"] > 0].astype(str))
    for name in ("a", "b", "c", "d", "account_no", "comment"):
        assert not any(re.search(rf"(?<![\d.]){re.escape(str(x))}(?!\d)", stored) for x in set(real[name]))
        assert drawn[name].isin(real[name]).mean() < 0.002 and drawn[name].nunique() > 100
    assert "lion" not in stored and set(drawn["job"]) <= {"clerk", "judge", "(other)"}
    assert drawn["cost"][drawn["cost"] > 0].isin(real["cost"]).mean() < 0.02
    assert set(drawn["zone_id"]) == set(real["zone_id"]) and drawn["row"].tolist() == list(range(1, 3001))
    assert drawn["a"].between(10**9, 10**10).all() and drawn["b"].str.fullmatch(r"\+\d\d \d\d \d{4} \d{4}").all()
    assert drawn["c"].str.fullmatch(r"[a-z]+\d+@example\.com").all()
    told = clsgd("info", "run/prior.safetensors")
    assert "fewer than 5 rows" in told and "Only privacy.epsilon is a guarantee" in told


@pytest.mark.parametrize("name", ["phone", "x"])
def test_phones_that_look_like_numbers_or_differ_from_the_rest_are_not_stored(name, rng):
    phones = [f"{x:,}".replace(",", " ") for x in rng.integers(10**8, 10**9, 60)] + ["555-0142"]
    layout = untrained_prior(pd.DataFrame({name: np.repeat(phones, 6), "y": rng.random(366)})).layout
    assert layout.fields[0].type == "id" and "0142" not in str(layout.as_dict())


def test_the_shape_of_an_id_still_goes_with_its_row():
    numbers = np.arange(536_000, 537_000)
    frame = pd.DataFrame({"invoice": [f"{'C' * (x % 5 == 0)}{x}" for x in numbers.tolist()], "sign": numbers % 5 == 0})
    drawn = untrained_prior(frame).sample_frame(2000, seed=0)
    assert (drawn["invoice"].str.startswith("C") == drawn["sign"]).mean() > 0.99 and drawn["invoice"].is_unique


def test_min_count_is_a_setting_and_earlier_files_may_hold_real_values(clsgd):
    run = train(*TABLE, "sketch.size=100", "sketch.min_count=2", "logger=csv", data=customers()[["job", "cost"]])
    assert "lion tamer" in run.prior.layout.words[0]
    for name in ("points_sketch", "points_prior"):
        assert "may hold real values" in clsgd("info", FIXTURES / "v5" / f"{name}.safetensors")
