"""Every column's type is found with no settings, and comes back in its own format."""

import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import untrained_prior
from hypothesis import given
from hypothesis import strategies as st

from clsgd_lightning import UserError, denoise, save_prior
from clsgd_lightning.formats.cells.coding import values_of, written
from clsgd_lightning.formats.cells.detection import Tally, field_of
from clsgd_lightning.formats.cells.numbers import numbers_in
from clsgd_lightning.signals import ArrayDataset

RNG = np.random.default_rng(0)
COUNT = 300
TIMES = pd.Timestamp("2021-01-01") + pd.to_timedelta(RNG.integers(0, 7 * 10**7, COUNT), "s")
SECONDS = (TIMES - pd.Timestamp(0)).total_seconds().to_numpy()
DAYS = SECONDS // 86_400 * 86_400
AMOUNTS = (RNG.lognormal(6, 2, COUNT) * RNG.choice([1, 1, -1], COUNT)).round(2)
SPANS = RNG.integers(0, 80_000, COUNT)
SUMMER = (TIMES.dayofyear > 90) & (TIMES.dayofyear < 300)
SPELLINGS = {
    "money": ([f"-${-x:,.2f}" if x < 0 else f"${x:,.2f}" for x in AMOUNTS], AMOUNTS),
    "accounts": ([f"(£{-x:,.2f})" if x < 0 else f"£{x:,.2f}" for x in AMOUNTS], AMOUNTS),
    "shares": ([f"{x / 10:.1f}%" for x in SPANS % 999], SPANS % 999 / 10),
    "weights": ([f"{x} kg" for x in SPANS % 99], SPANS % 99),
    "iso": (TIMES.strftime("%Y-%m-%d"), DAYS),
    "german": (TIMES.strftime("%d.%m.%Y %H:%M:%S"), SECONDS),
    "american": ([f"{x.month}/{x.day}/{x.year} {x.hour % 12 or 12}:{x:%M %p}" for x in TIMES], SECONDS // 60 * 60),
    "excel": (TIMES.strftime("%d-%b-%y"), DAYS),
    "spelled out": ([f"{x:%B} {x.day}, {x.year}" for x in TIMES], DAYS),
    "compact": (TIMES.strftime("%Y%m%d"), DAYS),
    "utc": (TIMES.strftime("%Y-%m-%dT%H:%M:%S.250Z"), SECONDS + 0.25),
    "offset": (TIMES.strftime("%Y-%m-%d %H:%M:%S-05:30"), SECONDS + 19_800),
    "clock": ([f"{x // 3600:02}:{x // 60 % 60:02}:{x % 60:02}" for x in SPANS], SPANS),
    "timedelta": ([str(pd.Timedelta(seconds=9 * x)) for x in SPANS], 9 * SPANS),
    "hours": ([f"{x // 3600}h {x // 60 % 60}m" for x in SPANS], SPANS // 60 * 60),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_is_read_as_its_number_and_written_back(name):
    texts, numbers = pa.array(list(SPELLINGS[name][0])), SPELLINGS[name][1]
    field = field_of("x", Tally.of(texts))
    np.testing.assert_allclose(values_of(texts, field), numbers, atol=1e-6, rtol=0)
    assert written(np.array(numbers, float), field, RNG).to_pylist() == texts.to_pylist()


def test_the_offset_of_a_time_follows_summer_time():
    texts = pa.array(TIMES.tz_localize("UTC").tz_convert("Europe/Berlin").map(pd.Timestamp.isoformat))
    field = field_of("x", Tally.of(texts))
    assert np.array_equal(values_of(texts, field), SECONDS)
    assert np.mean(np.array(written(SECONDS, field, RNG)) == np.array(texts)) > 0.97


@given(st.text("0123456789+-.eE,infa ", max_size=8))
def test_a_number_is_read_the_same_whatever_stands_beside_it(text):
    alone, beside = (numbers_in(pa.array([text, other]), None)[0] for other in ("1", "text"))
    assert alone == beside or (np.isnan(alone) and np.isnan(beside))


def export(count=600):
    rng = np.random.default_rng(1)
    level = rng.lognormal(0, 1, count)
    columns = {
        "age": rng.integers(18, 90, count),
        "sex": rng.choice(["f", "m"], count),
        "member": rng.random(count) < 0.3,
        "zip": rng.choice([f"{x:05}" for x in rng.integers(1000, 20_000, 20)], count),
        "crp": [f"{x:.2f}" if x >= 0.6 else "<0.6" for x in level],
        "claim": [f"{x:.2f}" if x > 5 else "" for x in level],
        "income": [str(x) if x % 5 else "refused" for x in rng.integers(10_000, 90_000, count)],
        "band": rng.choice(["<=50K", ">50K"], count),
        "unused": "",
    }
    return pd.DataFrame(columns).astype(str)


@pytest.mark.parametrize("order", ["age", "claim", "crp", "sex"])
def test_an_export_comes_back_whole_however_it_is_sorted(clsgd, order):
    real = export().sort_values(order)
    real.to_csv("in.csv", index=False)
    prior = untrained_prior("in.csv")
    types = ["number", "words", "boolean", "words", "number", "number", "number", "words", "empty"]
    assert [field.type for field in prior.layout.fields] == types
    save_prior(prior, "prior.safetensors")
    clsgd("sample", "prior.safetensors", "-n", 5000, "-o", "out.csv")
    drawn = pd.read_csv("out.csv", dtype=str, keep_default_na=False)
    assert list(drawn) == list(real) and drawn["crp"].str.fullmatch(r"<0\.6|\d+\.\d\d").all()
    for name in ("sex", "member", "zip", "band", "unused"):
        assert set(drawn[name]) == set(real[name])
    for name, cell in (("crp", "<0.6"), ("claim", ""), ("income", "refused")):
        assert (drawn[name] == cell).mean() == pytest.approx((real[name] == cell).mean(), abs=0.02)


def typed_frame(count=200):
    rng = np.random.default_rng(2)
    times = pd.Timestamp("2022-01-01") + pd.to_timedelta(rng.integers(0, 3 * 10**16, count), "ns")
    is_gap = rng.random(count) < 0.1
    columns = {
        "small": rng.integers(0, 9, count).astype("int8"),
        "single": rng.random(count).astype("float32"),
        "kids": pd.array(np.where(is_gap, None, rng.integers(0, 4, count)), "Int64"),
        "member": rng.random(count) < 0.3,
        "asked": pd.array(np.where(is_gap, None, rng.random(count) < 0.5), "boolean"),
        "plan": pd.Categorical(np.where(is_gap, None, rng.choice(["basic", "plus"], count))),
        "size": pd.Categorical(rng.choice(["S", "M", "L"], count), ["S", "M", "L"], ordered=True),
        "word": rng.choice(["a", "b"], count),
        "joined": times,
        "zoned": times.tz_localize("UTC").tz_convert("Europe/Berlin"),
        "born": times.date,
        "stay": pd.to_timedelta(rng.integers(60, 9000, count), "s"),
        "at": [datetime.time(int(x), 30) for x in rng.integers(0, 24, count)],
        "price": [Decimal(f"{x:.2f}") for x in rng.lognormal(3, 1, count)],
        "customer_id": rng.integers(10**5, 10**6, count),
    }
    return pd.DataFrame(columns)


def test_the_types_of_pandas_and_parquet_come_back(clsgd):
    frame = typed_frame()
    drawn = untrained_prior(frame).sample_frame(300, seed=0)
    pd.testing.assert_series_equal(drawn.dtypes, frame.dtypes)
    assert [type(drawn[name][0]) for name in ("born", "at", "price")] == [datetime.date, datetime.time, Decimal]
    assert drawn["joined"].between(frame["joined"].min(), frame["joined"].max()).all()
    frame.to_parquet("in.parquet")
    save_prior(untrained_prior("in.parquet"), "prior.safetensors")
    clsgd("sample", "prior.safetensors", "-o", "out.parquet")
    pd.testing.assert_series_equal(pd.read_parquet("out.parquet").dtypes, pd.read_parquet("in.parquet").dtypes)


def test_filling_keeps_every_type(clsgd):
    frame = typed_frame()
    frame.loc[:4, ["joined", "zoned", "born", "stay", "price", "word", "size", "single"]] = None
    prior = untrained_prior(frame)
    save_prior(prior, "prior.safetensors")
    frame.to_parquet("in.parquet")
    clsgd("denoise", "in.parquet", "-o", "out.parquet", "--prior", "prior.safetensors", "--fill")
    assert pq.read_schema("out.parquet").equals(pq.read_schema("in.parquet"))
    for filled in (denoise(frame, prior, fill=True), pd.read_parquet("out.parquet")):
        assert filled.notna().all(axis=None) and list(map(str, filled.dtypes)) == list(map(str, frame.dtypes))
        assert (filled.astype(object) == frame.astype(object).fillna(0)).to_numpy()[frame.notna()].all()


def test_dates_that_python_cannot_hold_are_learned(clsgd):
    days = pa.array(np.repeat([-800_000, 19_000, 3_000_000], 20), pa.int32()).cast(pa.date32())
    pq.write_table(pa.table({"day": days, "x": np.arange(60) % 3}), "in.parquet")
    save_prior(untrained_prior("in.parquet"), "prior.safetensors")
    clsgd("sample", "prior.safetensors", "-o", "out.parquet")
    assert set(pq.read_table("out.parquet")["day"].cast(pa.int32()).to_pylist()) == {-800_000, 19_000, 3_000_000}


def dataset_of(text, **options):
    Path("t.csv").write_text(text)
    return ArrayDataset("t.csv", **options)


@pytest.mark.parametrize("last", ["C{},-1,2.5", "average,{},2.5", "#{},1,2.5"])
def test_rows_that_a_sorted_table_ends_in_are_data(last):
    rows = [f"A{n},{n % 7},{n / 4}" if "C" not in last else f"{5000 + n},1,2" for n in range(60)]
    dataset = dataset_of("\n".join(["invoice,count,price", *rows, *(last.format(n) for n in range(20))]))
    assert dataset.survey().vectors == 80 and not dataset.remarks()


def test_totals_and_notes_are_counted_aloud():
    rows = "".join(f"shop {n % 3},{n},{n / 2}\n" for n in range(40))
    dataset = dataset_of(f"shop,sold,paid\n{rows}Total,780,390\nSource: our own books\n")
    assert dataset.survey().vectors == 40 and "2 of its rows, at the lines 42, 43" in dataset.remarks()[0]


def test_a_header_of_years_is_a_header_and_one_of_wavelengths_a_question():
    rows = "".join(f"a{n},{n / 7},{n / 9},1.5,2.5,{n}\n" for n in range(30))
    assert dataset_of(f"town,2019,2020,2021,2022,2023\n{rows}").layout.columns[:2] == ("town", "2019")
    with pytest.raises(UserError, match="header or a point"):
        dataset_of(f"sample,400,410,420,430,440\n{rows}").survey()


def test_given_types_override_those_found_and_a_wrong_one_is_named():
    text = "ref,room,name\n" + "".join(f"{n % 9},{n % 4},{'ab'[n % 2]}\n" for n in range(90))
    fields = dataset_of(text, types={"ref": "id", "room": "words", 2: "words"}).layout.fields
    assert [field.type for field in fields] == ["id", "words", "words"]
    for types, message in (
        ({"name": "date"}, "most of its cells"),
        ({"x": "id"}, "no column"),
        ({"ref": "x"}, "words"),
    ):
        with pytest.raises(UserError, match=message):
            dataset_of(text, types=types).survey()


def test_a_western_letter_far_down_the_file_is_read():
    Path("t.csv").write_bytes(("x,city\n" + "1,Bonn\n" * 20_000 + "2,Köln\n" * 9).encode("cp1252"))
    assert set(ArrayDataset("t.csv").layout.words[1]) == {"Bonn", "Köln"}


def test_no_step_needs_a_complete_row(rng):
    rows = rng.normal(size=(600, 1)) + 0.1 * rng.normal(size=(600, 4))
    rows[np.arange(600), np.arange(600) % 4] = np.nan
    prior = untrained_prior(rows)
    assert np.isnan(prior.sample(4000, seed=0)).mean() == pytest.approx(0.25, abs=0.07)
    noisy = rows[:80] + rng.normal(0, 0.5, (80, 4))
    result = denoise(noisy, prior, 0.5)
    assert np.array_equal(np.isnan(result), np.isnan(noisy)) and np.nanstd(result - rows[:80]) < 0.45


def test_euros_between_semicolons_and_texts_of_several_lines():
    rows = "".join(f'{n},5;1.{n:03},50 €;"Thanks.\nBye; now"\n' for n in range(40))
    dataset = dataset_of(f"x;paid;note\n{rows}")
    assert dataset.layout.columns == ("x", "paid", "note") and dataset.sample_of_rows()[-1, :2].tolist() == [
        39.5,
        1039.5,
    ]


def test_numbers_as_names_bands_and_extreme_scales_come_back(rng):
    x = rng.normal(size=300)
    drawn = untrained_prior(
        pd.DataFrame({2019: x * 1e200, 2020: x * 1e-200, 2021: pd.cut(x, [-9, 0, 9])})
    ).sample_frame(900)
    assert list(drawn) == [2019, 2020, 2021] and list(drawn[2021].cat.categories) == ["(-9, 0]", "(0, 9]"]
    assert [(drawn[2019] / 1e200).std(), (drawn[2020] * 1e200).std()] == pytest.approx([1, 1], abs=0.15)
