"""Each walk-through's commands run from top to bottom, on small example data, and do what the page says."""

import json
import re
import runpy
import shlex
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import torch
from conftest import CLSGD_STEPS, MIXTURE, ROOT, SYNTHESIS, commands_in
from PIL import Image

from clsgd_lightning import load_prior, train

NO_BASELINES = "evaluation.baselines=false"
FEW_POINTS = ["dataset.points=4000", "dataset.test_points=100", "evaluation.baselines=false"]
examples = runpy.run_path(str(ROOT / "scripts" / "example_data.py"))


@pytest.fixture
def follow(clsgd):
    """Runs a page's commands, with settings that shorten them, and returns what they print."""
    examples["write_examples"](Path.cwd(), small=True)

    def run(page, train=(), sketch=(), by_word=None):
        printed = ""
        for line in commands_in((ROOT / "docs" / page).read_text()):
            command, *words = shlex.split(line)
            if command == "sketch" or (command == "train" and "resolved" not in words):
                is_sketched = any(word.startswith(("sketch.file", "sketch.like")) for word in words)
                words += [*(() if is_sketched else sketch), *([*train, "logger=csv"] if command == "train" else ())]
            words += [setting for word in words for setting in (by_word or {}).get(word, ())]
            printed += clsgd(command, *words)
        return printed

    return run


def error(clean, other):
    return np.sqrt(np.mean((np.asarray(clean, float) - np.asarray(other, float)) ** 2))


def test_the_readmes_first_denoising(clsgd):
    """At full size, since what the denoiser makes of a page depends on its size."""
    examples["write_images"](Path.cwd(), np.random.default_rng(0), small=False)
    clsgd(*shlex.split(next(x for x in commands_in((ROOT / "README.md").read_text()) if "denoise" in x), comments=True))
    clean, noisy, result = (Image.open(f"{name}.png") for name in ("page", "noisy_page", "clean"))
    assert error(clean, result) < 0.7 * error(clean, noisy)


@pytest.mark.slow
def test_images(follow):
    printed = follow("walkthroughs/images.md", [*SYNTHESIS, NO_BASELINES], ["sketch.size=300"])
    clean, noisy, result = (Image.open(f"{name}.png") for name in ("page", "noisy_page", "clean_page"))
    assert error(clean, result) < 0.8 * error(clean, noisy)
    assert Path("pages_run/figures/synthesis.png").exists() and "page.png" in printed


@pytest.mark.slow
def test_traces(follow):
    follow("walkthroughs/traces.md", [*SYNTHESIS, NO_BASELINES], ["sketch.size=300"])
    clean, noisy, *results = (pd.read_csv(f"{name}ecg.csv") for name in ("", "noisy_", "clean_", "cleaner_"))
    for result in results:
        assert result["time"].equals(clean["time"])
        assert error(clean["lead"], result["lead"]) < 0.4 * error(clean["lead"], noisy["lead"])
    assert Path("ecg.html").exists()


@pytest.mark.slow
def test_private_table(follow):
    printed = follow("walkthroughs/private-table.md", ["batch.points=256"])
    assert load_prior("people/prior.safetensors").notes["recipe"] == "autoregressive"
    real, drawn = pd.concat(map(pd.read_csv, ("north.csv", "south.csv"))), pd.read_csv("drawn.csv")
    assert "ε = 1" in printed and list(drawn) == list(real) and len(drawn) == 5000
    assert set(drawn["work"]) == set(real["work"]) and drawn["age"].between(18, 90).all()
    ages, real_ages = (rows.groupby("work")["age"].mean() for rows in (drawn, real))
    np.testing.assert_allclose(ages, real_ages, atol=4)  # the privacy's noise cannot be seeded
    assert (drawn["income"].isna() == (drawn["work"] == "retired")).mean() > 0.9


@pytest.mark.slow
def test_table(follow, monkeypatch):
    monkeypatch.setattr(
        "clsgd_lightning.train", partial(train, "batch.points=256", "trainer.max_steps=100", "logger=csv")
    )
    names = {}
    exec(
        "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/walkthroughs/table.md").read_text(), re.DOTALL)), names
    )
    real, drawn = names["orders"], names["drawn"]
    assert drawn.dtypes.equals(real.dtypes) and not drawn["email"].isin(real["email"]).any()
    assert names["older"]["age"].between(60, 70).all() and names["older"]["member"].all()
    assert "total = goods + postage" in follow("walkthroughs/table.md") and Path("check.html").exists()


@pytest.mark.slow
def test_sweep(follow, monkeypatch):
    monkeypatch.setattr("clsgd_lightning.reporting.figures.png", lambda figure: b"")  # the comparison draws its own
    follow("walkthroughs/sweep.md", [*FEW_POINTS, "sketch.size=100", "trainer.max_steps=10", "network.widths=[8]"])
    assert len(pd.read_csv("sweep/comparison.csv")) == 8
    first, again = (load_prior(f"{run}/prior.safetensors").state_dict() for run in ("sweep/0", "again"))
    torch.testing.assert_close(first, again, rtol=0, atol=0)


def test_scans():
    names = {}
    exec(
        "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/walkthroughs/scans.md").read_text(), re.DOTALL)), names
    )
    assert (names["mri"] - names["patient"]).abs().square().mean().sqrt() < 0.02
    assert error(names["phantom"], names["ct"]) < 0.015
    assert names["spread"].shape == (128, 128) and names["u"].grad.any()


def test_stack(follow):
    follow("walkthroughs/stack.md")
    beads, blurred, sharp = (tifffile.imread(f"{name}.tif") for name in ("beads", "stack", "sharp"))
    assert error(beads, sharp) < 0.5 * error(beads, blurred)
    assert Path("stack.html").exists()


@pytest.mark.slow
def test_extending(follow, monkeypatch, refused):
    for block in re.findall(r"```\w+\n(.*?)```", (ROOT / "docs" / "extending.md").read_text(), re.DOTALL):
        if named := re.search(r"^# (my_\S+)", block, re.MULTILINE):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(block)
    monkeypatch.syspath_prepend(Path.cwd())
    shorter = [setting for setting in CLSGD_STEPS if not setting.startswith("network.")]
    by_word = dict.fromkeys(["experiment=spiral", "network=flow"], shorter)
    follow("extending.md", FEW_POINTS, by_word=by_word | {"recipe=twice": [*MIXTURE, "stages.second_fit.steps=20"]})
    assert "--network my_network.Tanh" in refused("sample", "tanh/prior.safetensors", "-o", "more.csv")
    assert np.loadtxt("rows.csv", delimiter=",").shape == (1000, 2)
    assert list(json.loads(Path("twice/metrics.json").read_text())["stages"]) == ["mixture", "second_fit"]
