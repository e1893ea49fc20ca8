"""Data that comes once, data frames and Parquet."""

import weakref

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import MIXTURE, SMALL
from PIL import Image
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from clsgd_lightning import UserError, denoise, sketch_dataset, train
from clsgd_lightning.signals import ImageDataset, streams
from clsgd_lightning.sketching import DriftWarning

ROWS = np.random.default_rng(0).standard_normal((3000, 3)) * [1, 2, 0.1] + [1e4, 0, 5]
FRAME = pd.DataFrame(ROWS, columns=["a", "b", "c"])
QUICK = ["recipe=mixture", *SMALL, *MIXTURE, "logger=csv"]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(streams, "_NUMBERS_IN_A_CHUNK", {"points": 2000, "images": 3000, "audio": 5000})


def assert_is_of(sketch, rows):
    vectors = (rows - sketch.layout.offset) / sketch.layout.unit
    exact = np.exp(-1j * (vectors @ sketch.frequencies.double().numpy().T)).mean(axis=0)
    assert sketch.count == len(rows)
    np.testing.assert_allclose(sketch.values, exact, atol=1e-5)


class Rows(IterableDataset):
    def __iter__(self):
        return ((row, 7) for row in ROWS)


def refilled():
    buffer = np.empty((100, 3))
    for batch in np.split(ROWS, 30):
        buffer[:] = batch
        yield buffer


SOURCES = {
    "array": lambda: ROWS,
    "frame": lambda: FRAME,
    "one buffer": refilled,
    "single rows": lambda: iter(ROWS.tolist()),
    "loader": lambda: DataLoader(TensorDataset(torch.from_numpy(ROWS), torch.arange(3000)), 64),
    "dataset": lambda: TensorDataset(torch.from_numpy(ROWS)),
    "iterable dataset": Rows,
    "lists with labels": lambda: ([batch, batch[:, :1]] for batch in np.split(ROWS, 30)),
    "a loader's iterator": lambda: iter(DataLoader(TensorDataset(*torch.from_numpy(np.stack([ROWS, -ROWS]))), 64)),
    "rows and labels": lambda: [ROWS, np.arange(3000)],
    "masked rows": lambda: np.ma.masked_equal(ROWS, -9),
    "dicts": lambda: ({"x": batch, "label": batch[:, 0]} for batch in np.split(ROWS, 30)),
    "frames in any order": lambda: (FRAME[i : i + 100].iloc[:, :: -1 if i % 200 else 1] for i in range(0, 3000, 100)),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_sketch_of_its_rows(name):
    assert_is_of(sketch_dataset(SOURCES[name](), 50, progress=False), ROWS)


def test_a_flat_array_is_one_column():
    for data in (ROWS[:, 0], iter(np.split(ROWS[:, 0], 2)), ROWS[:, 0].tolist()):
        assert_is_of(sketch_dataset(data, 20, progress=False), ROWS[:, :1])


@pytest.mark.parametrize("mode", ["P", "CMYK"])
def test_an_image_is_sketched_as_it_looks(mode, rng):
    image = Image.fromarray(rng.integers(0, 255, (40, 40, 3), np.uint8)).convert(mode)
    first = sketch_dataset(ImageDataset(data=[np.array(image.convert("RGB"))]), 30, progress=False)
    assert torch.equal(sketch_dataset(iter([image]), like=first, progress=False).values, first.values)


def test_later_chunks_are_let_go(monkeypatch):
    chunks, joined = [], streams._joined_rows

    def watched(batches):
        assert sum(chunk() is not None for chunk in chunks) <= 3
        result = joined(batches)
        chunks.append(weakref.ref(result[0]))
        return result

    monkeypatch.setattr(streams, "_joined_rows", watched)
    sketch_dataset((ROWS[:700] for _ in range(12)), 20, progress=False)
    assert len(chunks) == 12


def test_update_takes_the_datas_own_units_and_names():
    sketch = sketch_dataset(FRAME[:1000], 50, progress=False)
    assert_is_of(sketch.update(FRAME[1000:2999][["c", "a", "b"]]).update(ROWS[2999]), ROWS)
    assert sketch.count == 1000
    with pytest.raises(UserError, match="dimension"):
        sketch.update(ROWS[:, :2])


def test_batches_of_images_with_channels_first(rng):
    images = rng.integers(0, 255, (12, 32, 32, 3), np.uint8)
    streamed = sketch_dataset(DataLoader(torch.from_numpy(images).permute(0, 3, 1, 2), 2), 30, progress=False)
    whole = sketch_dataset(ImageDataset(data=list(images)), like=streamed, progress=False)
    torch.testing.assert_close(streamed.values, whole.values)


def test_a_sorted_stream_is_warned_of_and_a_spent_one_refused():
    batches = (ROWS[:700] + shift for shift in (0, 50, 100))
    with pytest.warns(DriftWarning, match="Shuffle"):
        sketch_dataset(batches, 20, progress=False, products=False)
    with pytest.raises(UserError, match="only once"):
        sketch_dataset(batches)


@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.slow
def test_training_from_a_generator(devices):
    run = train(*QUICK, f"trainer.devices={devices}", data=refilled())
    assert (
        2700 <= run.metrics["sketch"]["count"] < 3000 and run.metrics["validation_snr_gain_db"] > 0.4
    )  # the limit is 0.5


def test_a_frames_columns_are_matched_by_name_in_memory_and_in_parquet(clsgd, rng):
    FRAME.to_parquet("rows.parquet")
    run = train("dataset=array", *QUICK, data="rows.parquet")
    noisy = FRAME + 0.4 * rng.standard_normal(ROWS.shape)
    result = denoise(noisy, run.prior, 0.4)
    assert np.std((result - FRAME).to_numpy()) < 0.35

    reordered = noisy[["c", "b", "a"]].assign(name="x")
    pd.testing.assert_frame_equal(denoise(reordered, run.prior, 0.4), result[["c", "b", "a"]].assign(name="x"))
    reordered.to_parquet("noisy.parquet")
    clsgd(
        "denoise", "noisy.parquet", "-o", "out.parquet", "--prior", run.directory / "prior.safetensors", "--sigma", 0.4
    )
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet")[["a", "b", "c"]], result)
