"""A run that any release has saved goes on to the result that the release would have reached."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from conftest import FIXTURES
from omegaconf import OmegaConf

from clsgd_lightning import load_prior, train


@pytest.mark.parametrize(
    ("run", "stage", "finished"),
    [
        ("v1/run", "clsgd", "v1/conditional"),
        ("v2/run", "distillation", "v2/distillation"),
        ("v3/run", "score_matching", "v3/score_matching"),
        ("v5/table", "clsgd", "v5/table/finished"),
        ("v5/synthesis", "score_matching", "v5/synthesis/finished"),  # which recorded SGD, and ran Adam
    ],
)
def test_a_run_that_was_killed_halfway_resumes(run, stage, finished):
    shutil.copytree(FIXTURES / run, "run")
    train("resume=run")
    resumed = load_prior(f"run/stages/{stage}.safetensors").state_dict()
    expected = load_prior(FIXTURES / f"{finished}.safetensors").state_dict()
    torch.testing.assert_close({name: resumed[name] for name in expected}, dict(expected), atol=2e-3, rtol=0)
    assert train("resume=run").metrics["fit"][stage]["step"]  # and once more, now in today's form


@pytest.mark.parametrize(("name", "stage"), [("synthesis", "synthesis"), ("particles", "mixture")])
def test_a_run_of_version_4_goes_on_from_the_middle_of_a_stage(name, stage):
    shutil.copytree(FIXTURES / "v4" / name, "run")
    train("resume=run")
    history = json.loads(Path(f"run/stages/{stage}.json").read_text())["history"]
    expected = json.loads((FIXTURES / "v4" / name / "finished.json").read_text())
    assert [entry["sketch_error"] for entry in history] == pytest.approx(expected, rel=0.01)


def test_the_resolved_settings_of_version_5_repeat_what_that_run_did(clsgd, refused):
    saved = FIXTURES / "v5" / "synthesis"
    again = ["train", "--config-dir", saved, "--config-name", "resolved", "dataset.path=null"]
    again += [f"sketch.file={saved / 'sketch.safetensors'}", "hydra.run.dir=run"]
    clsgd(*again)
    expected = load_prior(saved / "finished.safetensors")
    torch.testing.assert_close(load_prior("run/prior.safetensors").image, expected.image, atol=2e-3, rtol=0)
    assert dict(OmegaConf.load("run/resolved.yaml").optimizer) == {"learning_rate": 0.25, "matrix_rate": None}
    assert "does not read batch.points" in refused(*again, "batch.points=64")
