"""The guarantee from the file onward: one more line or file changes nothing public, and no sum by more than Δ."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import TINY
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import stats

from clsgd_lightning import Privacy, load_sketch, merge, sketch_dataset, train
from clsgd_lightning.signals import ArrayDataset, AudioDataset, ImageDataset, TraceDataset
from clsgd_lightning.sketching import PrivacyWarning, privacy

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
    [(None, (0, 500), 2), (None, [(0, 500), (0, 100)], 2), (None, NAMED, 3), (True, (0, 500), 1)],
)
@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    line=st.binary(max_size=20) | st.text('0123456789,;."-eN #\r\t', max_size=20).map(str.encode),
    place=st.integers(0, 201),
)
@example(line=b"refused,<5,>100", place=0)
@example(line=b"\xff\xfe1;2;3;4;5", place=0)
@example(line=b'1,2,"six feet', place=50)
@example(line=b"-1.5,nan,x", place=1)
@example(line=b"Total,1e308,m\r1,2,f\r3,4,m", place=201)
def test_one_more_line(header, bounds, size, line, place):
    lines = [b"id,x,sex", *LINES]
    Path("a.csv").write_bytes(b"\n".join(lines))
    lines.insert(max(place, bool(header)), line.replace(b"\n", b""))
    Path("b.csv").write_bytes(b"\n".join(lines))
    first, second = (lambda name=name: ArrayDataset(name, header=header) for name in ("a.csv", "b.csv"))
    sketch = assert_are_neighbours(first, second, Privacy(30, bounds=bounds))
    assert sketch.dimension == size and sketch.count == pytest.approx(200, abs=20)
    assert bool(sketch.layout.columns) == (header or bounds is NAMED)


@pytest.mark.parametrize("row", [[None, np.nan], [1.5, np.inf], [3, "refused"]])
def test_one_more_row_of_a_data_frame(row):
    frame = pd.DataFrame({"id": np.arange(200), "x": np.arange(200.0)})
    larger = pd.DataFrame([row, *frame.to_numpy().tolist()], columns=["id", "x"])
    budget = Privacy(30, bounds={"x": (0, 200)} if "refused" in row else (0, 200))
    assert_are_neighbours(lambda: ArrayDataset(None, data=frame), lambda: ArrayDataset(None, data=larger), budget)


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
    with pytest.warns(PrivacyWarning, match="this sketch is exact"):
        sketch_dataset(ArrayDataset("a.csv"), like=first, progress=False)
    plain = sketch_dataset(ImageDataset(photos, 3, symmetric=False), 20, privacy=Privacy(1), progress=False)
    assert not sketch_dataset(ImageDataset(photos, 3), like=plain, privacy=Privacy(1), progress=False).symmetric


def test_a_resumed_run_neither_regains_its_claim_nor_tells_how_long_sketching_took(rng):
    rows = rng.random((3000, 2))
    words = "dataset=array", "recipe=mixture", *TINY[:3], "logger=csv"
    run = train(*words, "privacy.epsilon=9", "privacy.bounds=[0,1]", data=rows, directory="first")
    assert run.metrics["privacy"].startswith("ε = 9") and train("resume=first").metrics["privacy"].startswith("ε = 9")
    assert run.metrics["seconds"]["sketch"] == json.loads(Path("first/stages/sketch.json").read_text())["seconds"] == 0
    np.save("rows.npy", rows)
    train(*words, "sketch.file=first/sketch.safetensors", "dataset.path=rows.npy", directory="second")
    os.remove("rows.npy")
    assert train("resume=second").prior.notes["privacy"].startswith("not covered")
