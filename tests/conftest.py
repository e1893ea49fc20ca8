import io
import logging
import os
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import MagicMock

# One thread for each test process, so that two workers and their subprocesses share two cores.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["CLSGD_CACHE"] = CACHE = tempfile.mkdtemp(prefix="clsgd-tests-")
os.environ.setdefault("NUMBA_CACHE_DIR", f"{CACHE}/numba")  # set first by xdist's controller, so workers share it
STARTUP = Path(__file__).with_name("startup")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(STARTUP), os.environ.get("PYTHONPATH")]))
runpy.run_path(str(STARTUP / "sitecustomize.py"))

import numpy as np  # noqa: E402
import pytest  # noqa: E402
import torch  # noqa: E402
from hypothesis import settings  # noqa: E402
from PIL import Image  # noqa: E402
from skimage import data  # noqa: E402

from clsgd_lightning.cli.main import main  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

CLSGD = [sys.executable, "-m", "clsgd_lightning"]
ROOT = Path(__file__).parents[1]
FIXTURES = Path(__file__).parent / "fixtures"
# Settings that shorten a run, by the stages that read them.
SMALL = ["sketch.size=200", "evaluation.baselines=false"]
MIXTURE = ["mixture.components=4", "mixture.steps=40"]
CLSGD_STEPS = ["batch.points=128", "network.widths=[16,16]", "trainer.max_steps=30"]
TEACHING = ["warm_start.points=64", "warm_start.steps=30"]
SYNTHESIS = ["synthesis.side=32", "trainer.max_steps=30", "score_matching.steps=30"]
TABLE = ["batch.points=128", "trainer.max_steps=40", "mixture.steps=40"]
FEW_POINTS = ["dataset.points=40000", "dataset.test_points=300", *SMALL]
# Whole runs on the spiral.
SPIRAL = ["experiment=spiral", *FEW_POINTS, *CLSGD_STEPS]
SPIRAL_MIXTURE = ["dataset=spiral", "recipe=mixture", *FEW_POINTS, *MIXTURE]
SPIRAL_PAPER = ["dataset=spiral", *FEW_POINTS, *MIXTURE, *CLSGD_STEPS]
SPIRAL_CORRECTION = [*SPIRAL_PAPER, "recipe=correction", "correction.widths=[8]", *TEACHING]


def pytest_unconfigure():
    shutil.rmtree(CACHE, ignore_errors=True)


@pytest.fixture(autouse=True)
def seeded_in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    yield
    logging.getLogger("clsgd_lightning").handlers.clear()  # they hold this test's stderr


@pytest.fixture(autouse=True)
def drawing_only_where_it_is_tested(request, monkeypatch):
    """Figures are still built. Drawing them is half of a small run's time."""
    if request.path.parent.name in ("runs", "training", "priors", "signals", "sketching"):
        content = io.BytesIO()
        Image.new("L", (1, 1)).save(content, "PNG")
        monkeypatch.setattr("clsgd_lightning.reporting.figures.png", lambda figure: content.getvalue())


@pytest.fixture(autouse=True)
def seeded_privacy_noise(request, monkeypatch):
    """OpenDP's noise takes no seed, so only subprocesses and the tests of the noise itself draw it."""
    if not request.node.get_closest_marker("opendp_noise"):
        monkeypatch.setattr("clsgd_lightning.sketching.privacy.budget._with_noise", np.random.default_rng(0).normal)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def camera():
    return data.camera()[60:188, 160:288] / 255


@pytest.fixture
def photos(tmp_path):
    folder = tmp_path / "photos"
    folder.mkdir()
    for index in range(6):
        Image.fromarray(data.astronaut()[60 * index :][:48, 150:214]).save(folder / f"{index}.png")
    return folder


@pytest.fixture
def clsgd(capsys, caplog):
    """Runs the command in this process, and returns what it prints."""
    logging.getLogger("clsgd_lightning").addHandler(caplog.handler)  # the command keeps its log from the root's

    def run(*arguments):
        main([str(argument) for argument in arguments])
        return capsys.readouterr().out

    return run


@pytest.fixture
def refused(clsgd):
    """Runs a command that must fail, and returns its message."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            clsgd(*arguments)
        assert isinstance(stopped.value.code, str)
        return stopped.value.code

    return run


def run_process(*arguments, **options):
    result = subprocess.run([*CLSGD, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options)
    assert result.returncode == 0, result.stderr
    return result


def commands_in(page):
    return re.findall(r"^(?:    )?clsgd (.*)", page.replace("\\\n", " "), re.MULTILINE)


def psnr(clean, estimate):
    return -10 * np.log10(np.mean((np.asarray(clean, float) - np.asarray(estimate, float)) ** 2))


def import_deepinv():
    """It imports torchvision, for datasets and models that no test uses. The CPU build of torch has none to match."""
    import torchmetrics  # noqa: F401  (which must not see the mock)

    parts = [
        "",
        ".datasets",
        ".datasets.utils",
        ".datasets.folder",
        ".models",
        ".transforms",
        ".transforms.functional",
        ".utils",
    ]
    mocks = (
        {} if "deepinv" in sys.modules or find_spec("torchvision") else {f"torchvision{x}": MagicMock() for x in parts}
    )
    for mock in mocks.values():
        mock.ImageFolder = mock.DatasetFolder = object
    sys.modules.update(mocks)
    try:
        return import_module("deepinv")
    finally:
        for name in mocks:
            del sys.modules[name]


def untrained_prior(data, **options):
    """The prior of a table before CL-SGD: it has the table's types, histograms, rules and tables of pairs."""
    from clsgd_lightning import sketch_dataset
    from clsgd_lightning.priors import AutoregressivePrior
    from clsgd_lightning.signals import ArrayDataset

    dataset = ArrayDataset(data, **options) if isinstance(data, str) else ArrayDataset(None, data=data, **options)
    sketch = sketch_dataset(dataset, 1000, progress=False)
    return AutoregressivePrior(sketch.layout, sketch.products.columns, 8, sketch.products.pair_tables)
