"""The guarantee from the file onward: one more line or file changes nothing public, and no sum by more than Δ."""

import csv
import json
import os
import re
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from conftest import MIXTURE, SMALL
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import stats

from clsgd_lightning import Privacy, UserError, load_sketch, merge, sketch_dataset, train
from clsgd_lightning.formats.tables.lines import Lines
from clsgd_lightning.formats.tables.records import Records, encoding_of, texts_of_rows
from clsgd_lightning.signals import ArrayDataset, AudioDataset, ImageDataset, TraceDataset
from clsgd_lightning.sketching import PrivacyWarning
from clsgd_lightning.sketching.privacy import budget as privacy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMED = {"x": (0, 100), "id": (0, 500), "sex": ("f", "m")}
LINES = [f"{index},{index % 97}.5,{'fm'[index % 2]}".encode() for index in range(200)]


def assert_are_neighbours(first, second, budget):
    """`first` and `second` make the datasets. The second gets the replies that the first got."""
    releases, sketches = ([], []), []
    noise = torch.Generator().manual_seed(0)
    for seen, dataset in zip(releases, (first, second), strict=True):

        def release(self, total, sensitivity, share, seen=seen):
            self.left -= share
            noisy = total + self.deviation(sensitivity, share) * torch.randn(total.shape, generator=noise).double()
            seen.append((total.double(), sensitivity, share, noisy))
            return releases[0][len(seen) - 1][3]

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(privacy.Accountant, "release", release)
            sketches.append(sketch_dataset(dataset(), 20, privacy=budget, progress=False))
    for one, other in zip(*releases, strict=True):
        assert one[1:3] == other[1:3] and (one[0] - other[0]).norm() <= 1.001 * one[1]
    assert sum(release[2] for release in releases[0]) == pytest.approx(1)
    assert all(torch.equal(tensor, sketches[1].tensors()[name]) for name, tensor in sketches[0].tensors().items())
    assert sketches[0].description() | {"sources": ()} == sketches[1].description() | {"sources": ()}
    return sketches[0]


@pytest.mark.parametrize(
    ("header", "bounds", "size"),
    [(None, (0, 500), 3), (None, [(0, 500)] * 3, 3), (None, NAMED, 3), (False, (0, 500), 3), (True, (0, 500), 2)],
)
@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    line=st.binary(max_size=20) | st.text('0123456789,;."-eN #\t\x0b\x85\u2028', max_size=20).map(str.encode),
    place=st.integers(0, 201),
    ends=st.lists(st.sampled_from([b"\n", b"\r", b"\r\n"]), min_size=1, max_size=3),
)
@example(line=b"refused,<5,>100", place=0, ends=[b"\n"])
@example(line=b"\xff\xfe1;2;3;4;5", place=0, ends=[b"\n"])
@example(line=b"1\0,\0002\0", place=0, ends=[b"\r\n"])
@example(line=b'1,2,"six feet', place=50, ends=[b"\r"])
@example(line=b"47,123456,m", place=1, ends=[b"\r"])
@example(line=b'47,"1,234",m', place=1, ends=[b"\n"])
@example(line=b"-1.5,nan,x", place=1, ends=[b"\n"])
@example(line=b"7,7,would not give id x or sex", place=0, ends=[b"\n"])
@example(line=b"Total,1e308,m\x0b1,2,f\xc2\x853,4,m", place=201, ends=[b"\n", b"\r"])
def test_one_more_line(header, bounds, size, line, place, ends):
    lines = [b"id,x,sex", *(LINES if bounds is NAMED else (x[:-1] + b"7" for x in LINES))][header is False :]
    ended = [text + end for text, end in zip(lines, cycle(ends))]
    Path("a.csv").write_bytes(b"".join(ended))
    ended.insert(max(place, bool(header)), re.sub(b"[\r\n]", b"", line) + ends[0])
    Path("b.csv").write_bytes(b"".join(ended))
    first, second = (lambda name=name: ArrayDataset(name, header=header) for name in ("a.csv", "b.csv"))
    sketch = assert_are_neighbours(first, second, Privacy(30, bounds=bounds))
    assert sketch.dimension == size and sketch.count == pytest.approx(200, abs=20)
    assert sketch.layout.columns == (tuple(NAMED) if bounds is NAMED else ("x", "sex") if header else ())


def test_a_note_in_a_file_without_a_header_is_not_taken_for_one():
    rows = [b"%d,%d,ok" % (index % 90, 1000 + index) for index in range(200)]
    Path("a.csv").write_bytes(b"\n".join(rows))
    for note in (b"47,1234,would not give age or income", b"47 1234 no age or income", b"47,1234,income,age"):
        Path("b.csv").write_bytes(b"\n".join([*rows, note]))
        budget = Privacy(30, bounds={"age": (0, 90), "income": (0, 2000)})
        assert_are_neighbours(lambda: ArrayDataset("a.csv"), lambda: ArrayDataset("b.csv"), budget)


def private(content, bounds, like=None, **options):
    Path("t.csv").write_bytes(content)
    budget = Privacy(1000, bounds=bounds)
    return sketch_dataset(ArrayDataset("t.csv", **options), 20, like=like, privacy=budget, progress=False)


NUMBERS = "".join(f"{20 + index % 50},{1000 + index}\n" for index in range(300))


@pytest.mark.parametrize("first", ["47,123456", "Ann,NA,47", "a,b\x8547,9", "a\u2028b,c", "47;123456"])
def test_a_declared_header_that_holds_values_is_refused(first):
    with pytest.raises(UserError, match="starts with values"):
        private(f"{first}\n{NUMBERS}".encode(), (0, 2000), header=True)


@pytest.mark.parametrize("first", ["0,1", "47kg,12kg", "refused,refused"])
def test_names_that_may_be_values_are_not_kept(first):
    assert private(f"{first}\n{NUMBERS}".encode(), (0, 2000), header=True).layout.columns == ()


def test_grouped_thousands_need_a_stated_decimal_mark():
    content = ("age,pay\n" + "".join(f'{20 + n % 50},"{45_000 + n:,}"\n' for n in range(300))).encode()
    bounds = {"age": (0, 90), "pay": (0, 100_000)}
    with pytest.raises(UserError, match="dataset.decimal"):
        private(content, bounds)
    assert private(content, bounds, decimal="point").layout.offset[1] == pytest.approx(45_150, rel=0.01)


@pytest.mark.parametrize(
    ("encoding", "header", "given"),
    [("utf-16", True, None), ("utf-16-be", True, None), ("cp1252", True, None), ("utf-16", False, "utf-16")]
    + [("mac_roman", True, "mac_roman")],
)
def test_words_are_read_in_any_encoding(encoding, header, given):
    text = "größe,ort\r\n" * header + "".join(f"{n % 50},{'Köln' if n % 3 else 'Zürich'}\r\n" for n in range(300))
    bounds = {"größe": (0, 50), "ort": ("Köln", "Zürich")}
    sketch = private(text.encode(encoding), bounds, header=header and None, encoding=given)
    assert sketch.count == pytest.approx(300, abs=5)
    assert sketch.layout.marginals[1].bins[0][2] == pytest.approx(2 / 3, abs=0.02)


def test_fewer_words_than_the_first_sketch_has_lose_no_row_and_relabel_none():
    content = ("age,work\n" + "".join(f"{n % 50},{'abc'[n % 3]}\n" for n in range(900))).encode()
    first = private(content, {"age": (0, 50), "work": ["a", "b", "c"]})
    second = private(content, {"age": (0, 50), "work": ["b", "c"]}, like=first)
    shares = {code: share for code, _, share in second.layout.marginals[1].bins}
    assert list(shares.values()) == pytest.approx([1 / 3, 1 / 3, 1 / 3, 0], abs=0.02)
    with pytest.raises(UserError, match="where sketch.like has numbers"):
        private(content, {"age": ["young", "old"], "work": ["a"]}, like=first)


def test_a_sketch_that_follows_an_exact_one_says_what_is_not_covered(clsgd):
    Path("t.csv").write_text(NUMBERS)
    first = private(NUMBERS.encode(), (0, 2000), like=sketch_dataset(ArrayDataset("t.csv"), 20, progress=False))
    second = private(NUMBERS.encode(), (0, 2000), like=first)
    merge([second, first]).save("both.safetensors")
    assert "NOT covered" in str(second.guarantee) and "NOT covered" in clsgd("info", "both.safetensors")
    assert "NOT covered" not in str(private(NUMBERS.encode(), (0, 2000)).guarantee)


def test_a_report_with_real_test_rows_says_so_and_its_prior_does_not():
    for name in ("t.csv", "test.csv"):
        Path(name).write_text("age,pay\n" + NUMBERS)
    words = ["dataset=array", "dataset.path=t.csv", "privacy.epsilon=99", "privacy.bounds={age:[0,90],pay:[0,2000]}"]
    run = train(*words, "dataset.test_path=test.csv", "recipe=mixture", *SMALL, *MIXTURE, "logger=csv")
    assert "show real validation or test data" in (run.directory / "report.html").read_text()
    assert run.prior.notes["privacy"] == str(load_sketch(run.directory / "sketch.safetensors").guarantee)


CELLS = st.text(st.characters(categories=["L", "N", "P", "S"]) | st.sampled_from(' ",;\t1.'), max_size=6)


@given(
    rows=st.lists(st.lists(CELLS, min_size=3, max_size=3), max_size=8),
    delimiter=st.sampled_from(",;\t|"),
    end=st.sampled_from(["\n", "\r", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32-be"]),
)
def test_the_exact_and_the_private_reader_give_the_cells_that_were_written(rows, delimiter, end, encoding):
    path = Path("t.csv")
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter, lineterminator=end).writerows([["a", "b", "c"], *rows])
    blocks = (Records.of(texts, delimiter) for texts, _ in texts_of_rows(path, encoding_of(path), delimiter))
    private = Lines(path, None, True, "abc", None).records(slice(None))
    exact, private = ([x.row(n) for x in own for n in range(len(x)) if x.row(n)] for own in (blocks, private))
    assert sorted(private) == sorted(exact[1:])
    written = [[cell.strip() for cell in row] for row in rows]
    assert [cells + [""] * (3 - len(cells)) for cells in exact[1:]] == [row for row in written if any(row)]


@pytest.mark.parametrize("row", [[None, np.nan], [1.5, np.inf], [3, "refused"]])
def test_one_more_row_of_a_data_frame(row):
    frame = pd.DataFrame({"id": np.arange(200), "x": np.arange(200.0)})
    larger = pd.DataFrame([row, *frame.to_numpy().tolist()], columns=["id", "x"])
    budget = Privacy(30, bounds={"x": (0, 200)} if "refused" in row else (0, 200))
    assert_are_neighbours(lambda: ArrayDataset(None, data=frame), lambda: ArrayDataset(None, data=larger), budget)


@pytest.mark.parametrize("source", ["pandas", "objects", "parquet"])
@pytest.mark.parametrize("row", [(None, None, None), (1, "\udc80", 5), (2**53 + 1, "far", 2**62)])
def test_one_more_row_beside_large_codes(source, row):
    codes = [2**53 + 1, 2**53 + 3]
    rows = [(codes[n % 2], "ab"[n % 2], n * 86_400_000) for n in range(200)]

    def dataset(rows):
        code, word, time = zip(*rows, strict=True)
        time = pa.array(time, pa.int64()).cast(pa.timestamp("ms"))
        if source == "parquet":
            binary = pa.array([x and x.encode(errors="surrogateescape") for x in word], pa.binary())
            pq.write_table(pa.table({"code": pa.array(code, pa.int64()), "word": binary, "time": time}), "t.parquet")
            return ArrayDataset("t.parquet")
        code = pd.array(code, "Int64" if source == "pandas" else object)
        columns = {"code": code, "word": pd.Series(word, dtype=object), "time": pd.arrays.ArrowExtensionArray(time)}
        return ArrayDataset(None, data=pd.DataFrame(columns), types={"code": "words"})

    budget = Privacy(30, bounds={"code": [*codes, 7], "word": ["a", "b"], "time": ["1970-01-01", "1971-01-01"]})
    sketch = assert_are_neighbours(lambda: dataset(rows), lambda: dataset([row, *rows]), budget)
    assert [share for *_, share in sketch.layout.marginals[0].bins] == pytest.approx([0.5, 0.5, 0, 0], abs=0.05)


@pytest.mark.parametrize("kind", [ImageDataset, TraceDataset, AudioDataset])
@pytest.mark.parametrize("name", ["0.png", "0.npy", "0.wav", "0.csv", "zarr.json"])
def test_one_more_file(kind, name, rng):
    import soundfile

    for folder in map(Path, "ab"):
        folder.mkdir()
        for index, samples in enumerate(np.random.default_rng(0).random((8, 144))):
            np.save(folder / f"{index + 1}.npy", samples.reshape(12, 12) if kind is ImageDataset else samples)
            soundfile.write(folder / f"{index + 1}.wav", samples, 8000)
    if name == "0.png":
        Image.fromarray(rng.integers(0, 255, (32, 32, 3), np.uint8)).save(f"b/{name}")
    else:
        Path("b", name).write_text("time,x\n" + "".join(f"{index / 7},{index % 5}\n" for index in range(99)))
    options = {ImageDataset: {"patch_size": 3}, AudioDataset: {"rate": 8000, "frame_size": 4}}.get(kind, {"taps": 3})
    sketch = assert_are_neighbours(lambda: kind("a", **options), lambda: kind("b", **options), Privacy(1000))
    assert sketch.guarantee.units == pytest.approx(8, abs=1)


def test_masked_pixels_are_filled_from_their_own_image(rng):
    images = np.ma.masked_greater(rng.random((9, 12, 12)), 0.6)
    images[0] = 0.0
    first, second = (lambda data=data: ImageDataset(data=data, patch_size=3) for data in (images[1:], images))
    assert_are_neighbours(first, second, Privacy(1000))


def test_private_histograms_find_the_rows_inside_generous_bounds(rng):
    count = 20_000
    rows = np.c_[rng.lognormal(6, 1, count), rng.poisson(2, count), rng.normal(0, 1, count) * (rng.random(count) < 0.3)]
    marginals = sketch_dataset(rows, 20, privacy=Privacy(1, bounds=(-1e4, 1e6)), progress=False).layout.marginals
    for marginal, column in zip(marginals, rows.T, strict=True):
        assert stats.ks_2samp(marginal.quantiles(np.linspace(0, 1, count)), column).statistic < 0.05
    assert [marginal.is_whole for marginal in marginals] == [False, True, False]
    with pytest.warns(PrivacyWarning, match="column 'b' sits on or beyond"):
        sketch_dataset(rows[:, :2], 20, privacy=Privacy(1, bounds={"a": (0, 1e6), "b": (18, 90)}), progress=False)


def test_a_sketch_that_follows_a_private_one_takes_its_budget_schema_and_symmetry(clsgd, photos):
    Path("a.csv").write_bytes(b"\n".join([b"id,x,sex", *LINES]))
    Path("b.csv").write_text("sex;x;id\n" + "m;7,5;3\n" * 100)
    clsgd(
        "sketch",
        "dataset=array",
        "dataset.path=a.csv",
        "privacy.epsilon=90",
        "privacy.bounds={x:[0,100],sex:[f,m]}",
        "output=a.safetensors",
    )
    clsgd("sketch", "dataset.path=b.csv", "sketch.like=a.safetensors", "output=b.safetensors")
    first, second = load_sketch("a.safetensors"), load_sketch("b.safetensors")
    assert second.guarantee.budgets == ((90, 1e-6),) and "spent ε = 90, δ = 1e-06" in str(second.guarantee)
    assert second.layout.marginals[1].quantiles(np.array([0.2])) == 1 and not merge([first, second]).guarantee.borrowed
    assert sketch_dataset(ArrayDataset("a.csv"), like=first, progress=False).guarantee.budgets == ((90, 1e-6),)
    plain = sketch_dataset(ImageDataset(photos, 3, symmetric=False), 20, privacy=Privacy(1), progress=False)
    assert not sketch_dataset(ImageDataset(photos, 3), like=plain, privacy=Privacy(1), progress=False).symmetric


def test_a_resumed_run_neither_regains_its_claim_nor_tells_how_long_sketching_took(rng):
    rows = rng.random((3000, 2))
    words = "dataset=array", "recipe=mixture", *SMALL, *MIXTURE, "logger=csv"
    run = train(*words, "privacy.epsilon=9", "privacy.bounds=[0,1]", data=rows, directory="first")
    assert run.metrics["privacy"].startswith("ε = 9") and train("resume=first").metrics["privacy"].startswith("ε = 9")
    assert run.metrics["seconds"]["sketch"] == json.loads(Path("first/stages/sketch.json").read_text())["seconds"] == 0
    np.save("rows.npy", rows)
    train(
        *words[:2],
        *MIXTURE,
        "logger=csv",
        "sketch.file=first/sketch.safetensors",
        "dataset.path=rows.npy",
        directory="second",
    )
    os.remove("rows.npy")
    assert train("resume=second").prior.notes["privacy"].startswith("not covered")
