"""A cache that fails costs time, and nothing else."""

from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from clsgd_lightning import sketch_dataset
from clsgd_lightning.compute.jit import kernel
from clsgd_lightning.signals.arrays import ArrayDataset


def _double(values):
    values[0] *= 2


def doubled():
    values = np.ones(1)
    compiled = kernel(_double)
    compiled(values)
    assert values[0] == 2
    return sum(compiled.stats.cache_hits.values())


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_an_emptied_cache_file_is_made_again(pattern):
    assert (doubled(), doubled()) == (0, 1)
    (file,) = Path("cache").rglob(pattern)
    file.write_bytes(b"")
    assert (doubled(), doubled()) == (0, 1)


def test_a_full_disk(monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert (doubled(), doubled()) == (0, 0)


def test_a_sketch_is_made_where_its_cache_cannot_be(rng, caplog):
    Path("file").touch()
    assert sketch_dataset(ArrayDataset(None, data=rng.random((50, 2))), 10, cache=Path("file/cache")).count == 50
    assert "not cached" in caplog.text
