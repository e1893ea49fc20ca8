"""The manual's snippets run, its commands parse, and its links lead somewhere."""

import re
import shlex
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import ROOT, SMALL, TABLE, commands_in, import_deepinv, psnr

import clsgd_lightning
from clsgd_lightning.cli.main import build_parser
from clsgd_lightning.formats.container import read_description
from clsgd_lightning.priors.file import DEFAULT_PRIOR
from clsgd_lightning.priors.regularizer import export_regularizer

PAGES = {page: page.read_text() for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]}
SNIPPETS = {
    f"{page.stem}-{index}": code
    for page, text in PAGES.items()
    if page.parent.name != "walkthroughs"  # which test_walkthroughs.py follows
    for index, code in enumerate(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SNIPPETS)
def test_snippets_run(name, camera, rng, monkeypatch):
    code = re.sub(r"Trainer\(max_steps=[\d_]+", "Trainer(max_steps=5", SNIPPETS[name])
    extras = {"deepinv": import_deepinv()} if "deepinv" in code else {}
    short = [*SMALL, *TABLE, "logger=csv"]
    monkeypatch.setattr(clsgd_lightning, "train", partial(clsgd_lightning.train, *short), raising=False)
    stack = camera[:48, :48] + 0.07 * rng.standard_normal((5, 48, 48))
    given = {"noisy": stack[0], "blurred": stack[0], "stack": stack, "frames": stack, "path": DEFAULT_PRIOR}
    given |= {"samples": 0.1 * rng.standard_normal(9000), "points": rng.random((500, 2)), "nn": torch.nn}
    given["frame"] = pd.DataFrame(rng.random((300, 2)), columns=["x", "y"])
    given |= {"torch": torch, "A": lambda image: image[::2], "y": torch.tensor(np.tile(camera, 2))}
    given["u"] = torch.rand(1, 1, 30, 20, requires_grad=True)
    if ".pt2" in code:
        export_regularizer(None, Path("regularizer.pt2"))
    names = given | extras
    exec(code, names)
    for key, value in names.items():
        if key in given or not isinstance(value, np.ndarray | torch.Tensor):
            continue
        result = np.asarray(value)
        assert result.size and (result.dtype == object or np.isfinite(result).all()), key
        if key == "clean" and result.shape == stack[0].shape:
            assert psnr(camera[:48, :48], result) > psnr(camera[:48, :48], stack[0]) + 3
    for file in Path().glob("*.safetensors"):
        (clsgd_lightning.load_sketch if "sketch" in read_description(file)["format"] else clsgd_lightning.load_prior)(
            file
        )


@pytest.mark.slow
def test_commands_parse(clsgd):
    lines = [line for text in PAGES.values() for line in commands_in(text)]
    assert len(lines) > 25
    for command, *words in (shlex.split(line, comments=True) for line in lines):
        if command not in ("train", "sketch"):
            build_parser().parse_args([command, *words])
        elif not any(re.match(r"--c|resume=|sketch\.(file|like)=", word) for word in words):  # those need their files
            first_choices = (re.sub(r"^([^[]*?),.*", r"\1", word) for word in words)
            assert "dataset:" in clsgd(command, *first_choices, "--cfg", "job")


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
            assert (path := (page.parent / target).resolve() if target else page).exists(), (page, target)
            headings = [
                re.sub(r"\W+", "-", x.lower()).strip("-")
                for x in re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.MULTILINE)
            ]
            assert not anchor or anchor in headings, (page, anchor)


def test_the_readme_repeats_only_figures_that_the_benchmarks_wrote():
    pages = "".join(PAGES[ROOT / "docs" / name] for name in ("quality.md", "performance.md"))
    tables = "".join(re.findall(r"<!-- [^/].*?<!-- /", pages, re.DOTALL))
    rows = "".join(re.findall(r"^\|.*", PAGES[ROOT / "README.md"], re.MULTILINE))
    figures = set(re.findall(r"\d+\.\d+", rows))
    assert len(figures) > 10 and figures <= set(re.findall(r"\d+\.\d+", tables))
