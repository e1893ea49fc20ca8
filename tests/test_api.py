"""Every public name is documented, and its example runs."""

import doctest
import inspect
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

ROOT = Path(__file__).parents[1]
SCRIPT = runpy.run_path(ROOT / "scripts" / "api_page.py")
PUBLIC = {name: thing for names in SCRIPT["public_names"]().values() for name, thing in names.items()}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_docstring(name):
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    described = text.partition("Parameters\n---")[2].partition("\n\n")[0]
    assert not [p.name for p in SCRIPT["parameters_of"](thing) if p.name not in described]
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation is not None:
        assert "Returns\n---" in text

    names = PUBLIC | {"np": np, "torch": torch, "Path": Path, "Trainer": Trainer}
    failed, attempted = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
    assert attempted and not failed


def test_the_page_is_current():
    assert (ROOT / "docs" / "api.md").read_text() == SCRIPT["page"](), "Run python scripts/api_page.py"
