import re
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from conftest import FIXTURES
from hypothesis import given
from hypothesis import strategies as st

from clsgd_lightning import UserError, denoise, load_prior, save_prior, sketch_dataset, train
from clsgd_lightning.cli.main import main
from clsgd_lightning.formats.tables.frames import read_table
from clsgd_lightning.signals.arrays import ArrayDataset

ROWS = np.array([[0.5, -1.25, 3.0], [2.0, 0.125, -4.5], [1e-3, 7.0, 8.75], [6.5, 2.5, 1.0]])


def read(text, **options):
    Path("t.csv").write_text(text)
    return read_table(Path("t.csv"), **options)


@given(
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), (", ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.lists(st.booleans(), min_size=4, max_size=4),
)
def test_spreadsheet_dialects_read_alike(marks, encoding, newline, extras):
    (delimiter, decimal), (title, header, gaps, trailing) = marks, extras
    lines = [delimiter.join(str(value).replace(".", decimal) for value in row) + delimiter * trailing for row in ROWS]
    lines[2:2] = ["", delimiter * 2] * gaps
    lines = ["Mesures d'été", ""] * title + [delimiter.join("xyé")] * header + lines + [""] * gaps
    Path("t.csv").write_bytes(newline.join(lines).encode(encoding))
    np.testing.assert_array_equal(read_table(Path("t.csv"))[0], ROWS)


def test_text_and_npy_give_the_same_sketch():
    np.save("a.npy", ROWS)
    Path("b.csv").write_text(
        "Run;2024\nx;y;z\n" + "\n".join(";".join(map(str, row)) for row in ROWS).replace(".", ","), "utf-16"
    )
    first, second = (sketch_dataset(ArrayDataset(name), 20) for name in ("a.npy", "b.csv"))
    assert torch.equal(first.values, second.values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n\n3,NaN\n5,6\n", "line 4: 'NaN'"),
        ("nan,nan\n1,2\n3,4\n", "line 1: 'nan'"),
        ("1,2\n3\n5,6\n", "line 2: ''"),
        ("1,2\n3,4,9\n5,6\n", "line 2: 3 cells"),
        ("1\n3,4\n5,6\n", "line 1: ''"),
        ("1,oops\n3,4\n5,6\n", "line 1: 'oops'"),
        ("1,2\n#N/A,4\n5,6\n", "line 2: '#N/A'"),
        ("1,2,3\n4,,6\n7,8,9\n", "line 2: ''"),
        ("1,234;5\n2,500;6\n", "decimals or thousands"),
        ("0,1\n1.5,2.5\n", "header or a point"),
        ("x,y\n", "no rows of numbers"),
        ("", "no rows of numbers"),
    ],
)
def test_bad_tables_are_named_by_line(text, message):
    with pytest.raises(UserError, match=message):
        read(text)


def test_options_settle_what_is_ambiguous():
    assert read("1,234;5\n2,500;6\n", decimal="comma")[0].tolist() == [[1.234, 5], [2.5, 6]]
    assert read("0,1\n1.5,2.5\n", header=True)[0].tolist() == [[1.5, 2.5]]
    assert read("0,1\n1.5,2.5\n", header=False)[0].tolist() == [[0, 1], [1.5, 2.5]]


def test_npy_files_are_never_unpickled_and_nan_is_named():
    np.save("objects.npy", np.array([{}], object))
    np.save("gap.npy", np.array([[1.0, 2], [3, np.nan]]))
    for name, message in (("objects.npy", "not a whole .npy file of numbers"), ("gap.npy", "row 1")):
        with pytest.raises(UserError, match=message):
            read_table(Path(name))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("width,height\nmm,mm\n1.5,2\n3.5,4\n", ["width", "height"]),
        ("Trial,March\nwidth,height\n1.5,2\n3.5,4\n", ["width", "height"]),
        ("name,a,b\n,furlong,\nfirst,1.5,2\nsecond,3.5,4\n", ["a", "b"]),
        (",x,y\n0,1.5,2\n1,3.5,4\n", ["x", "y"]),
        ("x;cell_id;y;note\n1,5;007;2;odd\n3,5;008;4\n", ["x", "y"]),
    ],
)
def test_units_text_and_ids_are_not_data(text, names):
    rows, found = read(text)
    assert (rows.tolist(), found) == ([[1.5, 2], [3.5, 4]], names)


def test_columns_are_matched_by_name_and_the_rest_passes_through(clsgd, refused):
    prior = load_prior(FIXTURES / "v1" / "mixture.safetensors")
    prior.layout = replace(prior.layout, columns=("x", "y"))
    save_prior(prior, "prior.safetensors")
    options = ["--prior", "prior.safetensors", "--sigma", "0.15"]
    Path("plain.csv").write_text("0.5,0.1\n-0.2,0.7\n")
    Path("named.csv").write_bytes(b'id,Y,note,x,mass\n,mm,,mm,kg\n007,0.1,"caf\xe9, 2",0.5,1.50\n008,0.7,,-0.2,2e3\n')
    for name in ("plain", "named"):
        clsgd("denoise", f"{name}.csv", "-o", f"{name}-out.csv", *options)
    (x0, y0), (x1, y1) = (line.split(",") for line in Path("plain-out.csv").read_text().split())
    wanted = f'id,Y,note,x,mass\n,mm,,mm,kg\n007,{y0},"caf\xe9, 2",{x0},1.50\n008,{y1},,{x1},2e3\n'
    assert Path("named-out.csv").read_text("cp1252") == wanted and float(x0) != 0.5
    Path("other.csv").write_text("x,z\n1,2\n")
    assert "no column 'y'" in refused("denoise", "other.csv", "-o", "out.csv", *options)


def test_files_with_their_columns_in_another_order_are_sketched_alike():
    Path("a.csv").write_text("x,y,z\n" + "\n".join(",".join(map(str, row)) for row in ROWS))
    Path("b.csv").write_text("z,y,x\n" + "\n".join(",".join(map(str, row[::-1])) for row in ROWS))
    first = sketch_dataset(ArrayDataset("a.csv"), 20)
    assert torch.equal(first.values, sketch_dataset(ArrayDataset("b.csv"), like=first).values)


@pytest.fixture
def denoised(clsgd):
    def run(text):
        Path("in.csv").write_text(text)
        clsgd("denoise", "in.csv", "-o", "out.csv", "--prior", FIXTURES / "v1" / "mixture.safetensors", "--sigma", 0.1)
        before, after = text.splitlines(), Path("out.csv").read_text().splitlines()
        assert [line.partition(",")[0] for line in after if line[0] not in "-0123456789"] == [
            line.partition(",")[0] for line in before if line[0] not in "-0123456789"
        ]
        return [old != new for old, new in zip(before, after, strict=True)]

    return run


@pytest.mark.parametrize(
    ("text", "changed"),
    [
        ("name,x,y\n#1,0.5,0.8\nB,0.1,0.9\n#ff0000,0.9,0.2\n", [0, 1, 1, 1]),
        ("colour,x,y\n#f00,0.5,0.8\n#0f0,0.1,0.9\n", [0, 1, 1]),
        ('# run 4, 5" lens\nx,y\n0.5,0.8\n#0.1,0.9\n0.9,0.2\n# done\n', [0, 0, 1, 0, 1, 0]),
        ("#,x,y\n1,0.5,0.8\n2,0.1,0.9\n", [0, 1, 1]),
        ("name,x,y\nA,0.5,0.8\nB,0.1,0.9\nTotal,0.6,1.7\nMean,0.3,0.85\n", [0, 1, 1, 0, 0]),
        ("id,x,y\n1,0.5,0.8\n2,0.1,0.9\nSubtotal,0.6,1.7\n3,0.1,0.9\nSumme:,0.7,2.6\n", [0, 1, 1, 0, 1, 0]),
        ("x,y\n0.5,0.8\n0.1,0.9\n0.2,0.3\n0.8,2.0\n", [0, 1, 1, 1, 0]),
        ("grade,x,y\naverage,0.5,0.8\ngood,0.1,0.9\naverage,0.9,0.2\n", [0, 1, 1, 1]),
        ("name,x,y\nAda,0.5,0.8\nMax,0.1,0.9\n", [0, 1, 1]),
        ("name,x,y\nA,0.5,0.8\nB,n/a,0.9\nC,0.9,\nD,,0.2\nE,0.7,0.7\nF,0.2,NULL\n", [0, 1, 0, 0, 0, 1, 0]),
    ],
)
def test_every_row_is_denoised_or_copied(denoised, text, changed):
    assert denoised(text) == changed


def test_copied_rows_are_named_and_totals_are_not_learned(denoised, caplog):
    denoised("name,x,y\nA,0.5,0.8\nB,n/a,0.9\nC,0.1,0.2\nTotal,0.6,1.9\n")
    assert "lines 3, 5" in caplog.text
    assert read("name,x\nA,0.5\nB,0.25\nTotal,0.75\n")[0].tolist() == [[0.5], [0.25]]


@pytest.mark.parametrize(
    "notes", [{1: '"six feet'}, {1: '"six', 3: '5 ft 2"'}, {0: '"a, b" "c'}, {4: '"'}, {2: '"x\ny, 1"'}]
)
def test_a_quote_hides_no_row(notes):
    text = "x,y,note\n" + "".join(f"{index},0.5,{notes.get(index, 'fine')}\n" for index in range(5))
    assert read(text)[0][:, 0].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    "cells",
    [
        ("(3.5)", "(1200.25)"),
        ("3.5-", "1200.25-"),
        ("(3,5)", "1.200,25-"),
        ("−3.5", "(1,200.25)"),
        ("-3,5", "-1\xa0200,25"),
        ("－３．５", "-1'200.25"),
    ],
)
def test_negatives_as_accountants_write_them(cells):
    assert read("a;b\n1;{}\n2;{}\n".format(*cells))[0].tolist() == [[1, -3.5], [2, -1200.25]]


def frames_as_pandas_has_them():
    plain = pd.DataFrame({"x": [0.5, 0.1, 0.9], "y": [1.0, 0.0, 1.0]})
    yield plain.astype({"y": "Int64"}).set_axis(pd.Index(["p", "q", "r"], name="person"))
    yield plain.assign(y=pd.array([1, None, 0], "UInt8"), x=plain.x.astype("Float32"))
    yield plain.set_axis(pd.Index([0.5, 1.5, 2.5], name="time"))
    yield plain.assign(id=[1, None, 3], x=[Decimal("0.50"), Decimal("0.10"), Decimal("0.90")])
    yield plain.assign(kind=pd.Categorical(["a", "b", "a"])).set_index(["kind", pd.Index([7, 8, 9], name="n")])
    yield plain[:0]


@pytest.mark.parametrize("frame", frames_as_pandas_has_them())
def test_parquet_comes_back_and_opens_in_pandas(frame, clsgd):
    prior = FIXTURES / "v1" / "mixture.safetensors"
    frame.attrs = {"source": "lab"}
    frame.to_parquet("in.parquet")
    clsgd("denoise", "in.parquet", "-o", "out.parquet", "--prior", prior, "--sigma", 0.1)
    rows = frame[["x", "y"]].astype(float).to_numpy()
    for result in (pd.read_parquet("out.parquet"), denoise(frame, load_prior(prior), 0.1)):
        pd.testing.assert_frame_equal(result.drop(columns=["x", "y"]), frame.drop(columns=["x", "y"]))
        assert result.attrs == frame.attrs
        if len(rows):
            np.testing.assert_allclose(
                result[["x", "y"]].astype(float), denoise(rows, load_prior(prior), 0.1), atol=1e-6
            )


def test_parquet_keeps_null_beside_nan_and_its_metadata_and_repeated_names(clsgd):
    fields = [pa.field("v", pa.float64(), metadata={"unit": "mm"}), pa.field("v", pa.float32())]
    table = pa.table([[0.5, None, float("nan")], [0.1, 0.2, 0.3]], schema=pa.schema(fields, {"by": "lab"}))
    pq.write_table(table, "in.parquet")
    clsgd(
        "denoise", "in.parquet", "-o", "out.parquet", "--prior", FIXTURES / "v1" / "mixture.safetensors", "--sigma", 0.1
    )
    result = pq.ParquetFile("out.parquet").read()
    assert result.schema.equals(table.schema, check_metadata=True)
    assert result.column(0)[0].as_py() != 0.5 and str(result.column(0).to_pylist()[1:]) == "[None, nan]"


@pytest.mark.parametrize(("encoding", "options"), [("utf-16", []), ("cp1252", []), ("shift_jis", ["--encoding=sjis"])])
def test_a_denoised_table_keeps_its_dialect_and_every_other_byte(clsgd, encoding, options):
    note = "表ポ" if options else "été"  # the second bytes of those two are a backslash and a bar
    before = f'Run 4\r\n\r\nnote|x|y\r\n{note}|0,5| "0,25" \r\n"two\nlines"|0,75|0,5\r\n'
    Path("in.csv").write_bytes(before.encode(encoding))
    prior = ["--prior", FIXTURES / "v1" / "mixture.safetensors", "--sigma", 0.1]
    clsgd("denoise", "in.csv", "-o", "out.csv", *prior, *options)
    after = Path("out.csv").read_bytes().decode(encoding)
    assert re.split(r"-?\d,\d+", after) == re.split(r"\d,\d+", before)
    values = [float(cell.replace(",", ".")) for cell in re.findall(r"-?\d,\d+", after)]
    np.testing.assert_allclose(values, denoise(np.array([[0.5, 0.25], [0.75, 0.5]]), load_prior(prior[1]), 0.1).ravel())
    clsgd("denoise", "in.csv", "-o", "out.tsv", *prior, *options)
    assert read_table(Path("out.tsv"))[0].ravel().tolist() == values


def test_a_stated_decimal_mark_settles_thousands():
    assert read('a,b\n1,"45,000"\n2,"1,500"\n', decimal="point")[0][:, 1].tolist() == [45_000, 1500]
    assert read("a;b\n1,5;45.000\n2,5;1.500\n", decimal="comma")[0][:, 1].tolist() == [45_000, 1500]


@pytest.mark.parametrize("source", ["text", "frame"])
def test_a_column_is_an_id_only_if_it_behaves_like_one(source):
    frame = pd.DataFrame({"No": [1, 2, 3], "NO": [40, 12, 31], "index": [7, 7, 2], "Na": [1.5, 2, 3], "id": [5, 5, 6]})
    frame.to_csv("t.csv", index=False)
    dataset = ArrayDataset("t.csv") if source == "text" else ArrayDataset(None, data=frame)
    assert [field.type for field in dataset.layout.fields] == ["id", "number", "number", "number", "id"]


@pytest.mark.parametrize("categorical", [["region"], [1]])
def test_na_is_a_word_in_a_column_of_words_which_a_place_can_name(categorical):
    Path("t.csv").write_text("age,region\n" + "".join(f"{n},{['NA', 'EU', 'Nan', ''][n % 4]}\n" for n in range(40)))
    dataset = ArrayDataset("t.csv", categorical=categorical)
    assert set(dataset.layout.words[1]) >= {"NA", "EU", "Nan"}


def test_an_accent_is_the_same_however_it_is_composed():
    Path("t.csv").write_text("x,city\n1,K\u00f6ln\n2,Ko\u0308ln\n3,Bonn\0\n4,Bonn\n", "utf-8")
    assert set(ArrayDataset("t.csv", min_count=2).layout.words[1]) == {"Köln", "Bonn"}


def test_data_that_is_in_a_sketch_is_not_added_again(rng):
    frame = pd.DataFrame({"x": rng.random(90), "word": rng.choice(list("abcde"), 90)})
    frame["x"] += frame["word"].map(dict(zip("abcde", [3, 0, 4, 1, 2], strict=True)))
    sketch = sketch_dataset(ArrayDataset(None, data=frame, categorical=["word"]), 10, progress=False)
    with pytest.raises(UserError, match="count twice"):
        sketch.update(frame)
    with pytest.raises(UserError, match="count twice"):
        sketch.update(frame[:50]).update(frame[:50])


def test_drawn_rows_stay_text_in_a_spreadsheet_and_come_in_blocks(refused, capsys, monkeypatch, rng):
    words = ["=1+1", "@SUM(A1)", "-x", "+y", "-5", "plain"]
    frame = pd.DataFrame({"=2+2": rng.normal(size=300), "n": rng.integers(-9, 0, 300), "kind": rng.choice(words, 300)})
    settings = ["dataset.categorical=[kind]", "recipe=mixture", "mixture.components=2", "mixture.steps=5"]
    run = train(*settings, "sketch.size=50", "logger=csv", data=frame)
    monkeypatch.setattr("clsgd_lightning.cli.sample._ROWS_AT_ONCE", 200)
    for name in ("out.csv", "out.parquet"):
        main(["sample", str(run.directory / "prior.safetensors"), "-n", "450", "-o", name])
    drawn, plain = pd.read_csv("out.csv", dtype={"kind": str}), pd.read_parquet("out.parquet")
    assert list(drawn) == ["'=2+2", "n", "kind"] and "apostrophe" in capsys.readouterr().err
    assert set(drawn["kind"]) == {"'=1+1", "'@SUM(A1)", "'-x", "'+y", "-5", "plain"} and set(plain["kind"]) == set(
        words
    )
    assert len(set(drawn["'=2+2"])) > 400 and drawn["n"].equals(plain["n"]) and drawn["n"].max() < 0
    np.testing.assert_allclose(run.prior.log_prob(drawn), run.prior.log_prob(plain), rtol=1e-4)
    assert "Lower -n" in refused("sample", run.directory / "prior.safetensors", "-n", 10**15, "-o", "big.csv")
