import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import clsgd_lightning

PACKAGE = Path(clsgd_lightning.__file__).parent
ORDER = ["errors", "schema", "compute", "formats", "noise", "signals", "sketching", "priors", "training"]
ORDER += ["restoration", "evaluation", "reporting", "kinds", "runs", "cli", "__init__", "__main__"]
SOURCES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


def imports_of(path):
    """The modules of the package that a file imports, also inside its functions."""
    names = set()
    tree = ast.parse(path.read_text())
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]  # annotations
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return {name.removeprefix("clsgd_lightning.") for name in names if "clsgd_lightning." in name} & SOURCES.keys()


def test_every_module_imports_only_from_those_before_it():
    assert len(SOURCES) > 100
    for name, source in SOURCES.items():
        layer = name.partition(".")[0]
        for used in imports_of(source):
            assert ORDER.index(used.partition(".")[0]) <= ORDER.index(layer), source
        knows_hydra = re.search(r"^\s*(from|import) (hydra|omegaconf)", source.read_text(), re.MULTILINE)
        assert layer in ("runs", "cli") or not knows_hydra, source


def modules_loaded_by(program):
    command = [sys.executable, "-c", f"{program}; import sys; print(*sys.modules)"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


@pytest.mark.slow
def test_signals_and_the_estimators_load_no_table_reader_and_no_denoiser():
    program = (
        "import torch; from clsgd_lightning.training import *; from clsgd_lightning import Sketch;"
        "SketchDataModule(Sketch.of(torch.randn(9, 2), torch.randn(9, 2))).batch(0)"
    )
    loaded = modules_loaded_by(program)
    assert "clsgd_lightning.training.estimators" in loaded
    assert not [
        name for name in loaded if name.startswith(("clsgd_lightning.restoration", "clsgd_lightning.formats.tables"))
    ]


def test_no_modules_import_each_other():
    graph = {name: imports_of(source) for name, source in SOURCES.items()}
    assert "sketching.sketch" in graph["sketching.streaming"]
    TopologicalSorter(graph).prepare()  # raises CycleError, with the cycle


@pytest.mark.slow
def test_denoising_an_image_loads_no_library_of_tables_or_of_training():
    program = (
        "import numpy; from clsgd_lightning.cli.main import main; numpy.save('in.npy', numpy.random.rand(40, 40));"
        "main(['denoise', 'in.npy', '-o', 'out.npy'])"
    )
    loaded = modules_loaded_by(program)
    assert "torch" in loaded and not {"pyarrow", "pandas", "sklearn", "pytorch_lightning"} & set(loaded)
