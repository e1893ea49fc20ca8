"""What a GPU and NCCL would refuse, found without either."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import FIXTURES
from stand_in import WrongDeviceError, standing_in

from clsgd_lightning import denoise, load_prior, restore

SCRIPT = Path(__file__).parent / "runs" / "rank_recipes.py"
RECIPES = ["correction", "mixture", "warm_start", "scratch", "synthesis", "direct", "autoregressive"]


def two_ranks(*recipes, before=""):
    with ExitStack() as servers:
        ports = [servers.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(14)]
    program = f"import runpy; {before}runpy.run_path({str(SCRIPT)!r})"
    command = [sys.executable, "-c", program, ",".join(map(str, ports)), *recipes]
    shared = os.environ | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}
    ranks = []
    try:
        for rank in "01":
            with open(f"{rank}.log", "w") as log:
                ranks.append(subprocess.Popen(command, env=shared | {"RANK": rank, "LOCAL_RANK": rank}, stderr=log))
        codes = [ranks[0].wait(400), ranks[1].wait(30)]  # the second must not wait for a first that failed
        return codes, Path("0.log").read_text() + Path("1.log").read_text()
    finally:
        for rank in ranks:
            rank.kill()


def test_the_stand_in_is_strict():
    with standing_in() as device:
        here = torch.ones(2).to(device) * torch.ones(2, device=device)
        assert here.device == device and not here.is_cpu and here.cpu().numpy().sum() == 2
        for mistake in (lambda: here + torch.ones(2), here.numpy, lambda: torch.ones(2)[here > 0]):
            with pytest.raises(WrongDeviceError):
                mistake()


@pytest.mark.slow
def test_every_recipe_runs_and_resumes_on_two_ranks():
    codes, errors = two_ranks()
    assert codes == [0, 0], errors
    assert sum("Stopped. Continue with" in log.read_text() for log in Path().glob("*/train.log")) == 6
    for recipe in RECIPES:
        metrics = json.loads(Path(recipe, "metrics.json").read_text())
        assert metrics["settings"]["recipe"] == recipe and Path(recipe, "report.html").exists()
        assert {fit["step"] for fit in metrics["fit"].values()} == {12}


@pytest.mark.slow
def test_a_sum_after_lightning_has_left_the_device_is_caught():
    fault = "from clsgd_lightning.training import CLSGD; CLSGD.to = lambda self, device: "
    fault += "self if self.history[-1:] and self.history[-1]['step'] == 12 else super(CLSGD, self).to(device); "
    codes, errors = two_ranks("correction", before=fault)
    assert all(codes) and "WrongDeviceError" in errors and "in select_correction_weight" in errors


@pytest.mark.parametrize("path", [None, "v3/convolutional.safetensors"])
@pytest.mark.slow
def test_denoising_and_restoring(path, camera, rng):
    prior = load_prior(path and FIXTURES / path)
    noisy = camera[:40, :40] + 0.05 * rng.standard_normal((40, 40))
    known = rng.random(noisy.shape) > 0.3

    def results():
        restored = [restore(noisy, prior, 0.05, **damage) for damage in ({"blur": 1}, {"mask": known}, {"upscale": 2})]
        return [denoise(noisy, prior), denoise(np.stack([noisy, noisy.T, noisy[::-1]], -1), prior), *restored]

    expected = results()
    with standing_in() as device:
        prior.to(device)
        assert prior.device == device
        for result, wanted in zip(results(), expected, strict=True):
            assert np.std(result - wanted) < 0.01


def test_points(rng):
    prior, rows = load_prior(FIXTURES / "v3" / "taught.safetensors"), rng.standard_normal((20, 2))
    expected = [denoise(rows, prior, 0.2), prior.log_prob(rows), prior.sample(5, seed=1)]
    with standing_in() as device:
        prior.to(device)
        found = [denoise(rows, prior, 0.2), prior.log_prob(rows), prior.sample(5, seed=1)]
    for result, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(result, wanted, rtol=1e-4, atol=1e-4)
