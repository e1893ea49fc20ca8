"""A run does what its settings say, whether they were typed, filed or saved by another run, or it refuses them."""

import json
import re
import runpy
import shutil
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import FIXTURES, MIXTURE, SMALL, SPIRAL_PAPER, SYNTHESIS, TABLE
from omegaconf import OmegaConf
from PIL import Image
from pytorch_lightning import Callback

from clsgd_lightning import UserError, train
from clsgd_lightning.runs.conf import CONF

GROUPS = ("algorithm", "sampler", "dataset")
TABLE_SKETCH = f"sketch.file={FIXTURES / 'v5' / 'points_sketch.safetensors'}"


@pytest.fixture
def resolved(clsgd, photos):
    """The settings that `--cfg job` shows."""
    np.save("rows.npy", np.random.default_rng(0).random((300, 3)))
    return lambda *words: OmegaConf.create(clsgd("train", *words, "--cfg", "job"))


def typed(values):
    return [f"{key}={json.dumps(value).replace(' ', '').strip(chr(34))}" for key, value in values.items()]


def filed(values, groups=GROUPS):
    content = OmegaConf.from_dotlist(typed({key: value for key, value in values.items() if key not in groups}))
    content.defaults = [{f"override /{key}": value} for key, value in values.items() if key in groups]
    Path("mine/experiment").mkdir(parents=True, exist_ok=True)
    Path("mine/experiment/mine.yaml").write_text("# @package _global_\n" + OmegaConf.to_yaml(content))
    return ["--config-dir=mine", "experiment=mine"]


@pytest.mark.parametrize(
    "values",
    [
        {"trainer.max_steps": 50, "algorithm": "naive", "privacy.epsilon": 1.0, "sketch.size": 300},
        {"recipe": "mixture", "dataset.patch_size": 3, "frequencies.high": 4.0},
        {"recipe": "correction", "correction.widths": [8], "distillation.steps": 7},
        {"recipe": "warm_start", "optimizer.learning_rate": 5e-3, "sampler": "sobol", "network.widths": [4, 4]},
        {"recipe": "direct", "score_matching.steps": 7, "dataset.symmetric": True},
    ],
)
def test_typed_filed_and_repeated_settings_resolve_alike(resolved, values):
    values = values | {"dataset.path": "photos"}
    first = resolved(*typed(values))
    assert resolved(*filed(values)) == resolved(*filed(values, (*GROUPS, "recipe"))) == first
    assert not re.search(r"\bauto$", OmegaConf.to_yaml(first), re.MULTILINE)
    assert all(OmegaConf.select(first, key) == values[key] for key in values.keys() - {*GROUPS, "dataset.path"})
    OmegaConf.save(first, "resolved.yaml")
    assert resolved("--config-dir=.", "--config-name=resolved") == first


@pytest.mark.parametrize(
    ("words", "recipe"),
    [
        ("dataset.path=photos optimizer.learning_rate=0.1", "synthesis"),
        ("experiment=noisy dataset.path=photos", "warm_start"),
        ("dataset=traces dataset.path=rows.npy", "synthesis"),
        ("dataset=array dataset.path=rows.npy mixture.steps=1400", "autoregressive"),
        ("dataset=array dataset.path=rows.npy dataset.noise_sigma=0.1", "mixture"),
        ("dataset=audio", "mixture"),
        ("dataset=spiral", "paper"),
        ("dataset.vectors=cubes", "warm_start"),
        (TABLE_SKETCH, "autoregressive"),
        (f"sketch.file={FIXTURES / 'v1' / 'sketch.safetensors'}", "mixture"),
        (f"sketch.like={FIXTURES / 'v5' / 'patches_sketch.safetensors'}", "warm_start"),
    ],
)
def test_the_recipe_is_the_default_of_the_kind(resolved, words, recipe):
    assert resolved(*words.split()).recipe == recipe


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("batch.points=512", "recipe=synthesis does not read batch.points. Leave it out, or use recipe=warm_start"),
        ("batch.points=1024", "does not read batch.points"),  # although that is its default
        ("denoiser.method=variational network.explicit=false", "needs a regularizer"),
        ("sampler=sobol", "does not read sampler"),
        ("recipe=direct sketch.size=100", "use recipe=synthesis"),
        ("recipe=mixture trainer.precision=bf16-mixed", "does not read trainer.precision"),
        ("dataset=audio +scheduler._target_=torch.optim.lr_scheduler.StepLR", "does not read scheduler"),
        ("dataset=spiral warm_start.steps=5", "use recipe=warm_start or recipe=correction"),
        ("dataset=array dataset.path=rows.npy network.widths=[8]", "recipe=autoregressive does not read network"),
        ("experiment=spiral mixture.steps=5", "only for sampler=mixture"),
        ("experiment=spiral batch.background=0.3", "only sampler=mixture reads it"),
        ("experiment=spiral algorithm=grid batch.points=64", "batch.points_per_axis"),
        ("experiment=spiral +optimizer._target_=torch.optim.SGD optimizer.matrix_rate=0.1", "Muon"),
        ("synthesis.steps=5 trainer.max_steps=6", "another setting takes its place"),
        (f"{TABLE_SKETCH} sketch.size=5000", "the given sketch decides it"),
    ],
)
def test_a_setting_that_the_run_would_ignore_is_refused(resolved, refused, words, message):
    assert message in refused("train", *words.split())
    assert not list(Path().rglob("run.json"))


@pytest.mark.parametrize("hardware", ["trainer=cpu", "trainer=ddp"])
def test_a_choice_of_hardware_does_not_make_an_experiments_steps_the_users_own(resolved, hardware):
    assert resolved("experiment=short_synthesis", "recipe=direct", hardware).score_matching.steps == 400


def test_an_ignored_setting_is_refused_in_the_users_file_but_not_in_the_packages(resolved, refused):
    assert "does not read batch.points" in refused("train", *filed({"batch.points": 512}))
    settings = resolved("experiment=spiral", "recipe=mixture")
    assert not {"batch", "optimizer", "network", "algorithm", "synthesis"} & set(settings) and settings.mixture.steps


@pytest.mark.parametrize("kind", ["images", "table"])
def test_the_optimiser_the_scheduler_and_the_precision_reach_clsgd(kind, photos, rng):
    seen = {}

    class Watch(Callback):
        def on_train_end(self, trainer, module):
            (optimizer,) = trainer.optimizers
            seen[module.name] = type(optimizer), optimizer.param_groups[0]["lr"], trainer.precision

    settings = ["+optimizer._target_=torch.optim.SGD", "optimizer.learning_rate=1e-5", "trainer.precision=bf16-mixed"]
    settings += ["+scheduler._target_=torch.optim.lr_scheduler.StepLR", "+scheduler.step_size=25", *SMALL, "logger=csv"]
    if kind == "images":
        run = train(*settings, *SYNTHESIS, "score_matching.steps=2", data=photos, callbacks=[Watch()])
    else:
        run = train(*settings, *TABLE, "dataset=array", data=rng.random((300, 3)), callbacks=[Watch()])
    assert seen["synthesis" if kind == "images" else "clsgd"] == (torch.optim.SGD, pytest.approx(1e-6), "bf16-mixed")
    assert run.metrics["status"] != "recovered"
    assert OmegaConf.load(run.directory / "resolved.yaml").optimizer.learning_rate == 1e-5


def test_a_reference_waits_for_its_value(resolved):
    used = resolved("dataset=audio", "recipe=correction", "+note=${sketch.size}", "+year=${now:%Y}")
    assert (used.note, used.distillation.steps) == (10_000, 600) and int(used.year) > 2000
    used = resolved("synthesis.steps=7", "synthesis.learning_rate=0.5")
    assert (used.trainer.max_steps, used.optimizer.learning_rate) == (7, 0.5)


def test_a_run_repeats_bit_for_bit_from_either_of_its_configs(clsgd, resolved):
    clsgd("train", *SPIRAL_PAPER, "logger=csv", "hydra.run.dir=first")
    clsgd("train", "--config-dir", "first", "--config-name", "resolved", "hydra.run.dir=second")
    clsgd("train", "--config-path", Path("first/.hydra").resolve(), "hydra.run.dir=third")
    assert len({Path(run, "prior.safetensors").read_bytes() for run in ("first", "second", "third")}) == 1
    assert OmegaConf.load("first/resolved.yaml") == resolved(*SPIRAL_PAPER, "logger=csv")
    recorded = json.loads(Path("first/run.json").read_text())["versions"]
    assert recorded == {name: version(name) for name in ("clsgd-lightning", "torch", "pytorch-lightning", "numpy")}


class Stop(Callback):
    def on_train_batch_end(self, *_):
        raise UserError("stopped")


def test_a_run_on_arrays_is_neither_repeated_nor_resumed_on_other_data(refused, rng):
    with pytest.raises(UserError, match="stopped"):
        train("recipe=direct", "logger=csv", data=rng.random((40, 40)), directory="first", callbacks=[Stop()])
    assert "dataset.path" in refused("train", "--config-dir", "first", "--config-name", "resolved")
    assert "with the same data=" in refused("train", "resume=first")


def test_a_project_that_moved_is_validated_on_its_own_images(camera):
    Path("before/images").mkdir(parents=True)
    for index in range(10):
        Image.fromarray(np.uint8(255 * camera[8 * index :][:32, :32])).save(f"before/images/{index}.png")
    words = [*SMALL, *MIXTURE, "recipe=mixture", "dataset.patch_size=3", "logger=csv", "dataset.path=before/images"]
    whole = train(*words).metrics
    with pytest.raises(UserError, match="stopped"):
        train(*words, directory="before/run", callbacks=[Stop()])
    shutil.copytree("before/run", "without/images/run")
    Path("before").rename("after")
    resumed = train("resume=after/run").metrics
    assert (resumed["validation"], resumed["evaluation"]) == (whole["validation"], whole["evaluation"])
    assert train("resume=without/images/run").metrics["validation"] == {}


def test_conf_lists_the_settings_of_the_schema():
    for name, text in runpy.run_path(Path(__file__).parents[2] / "scripts" / "config_files.py")["files"]().items():
        assert (CONF / name).read_text() == text, "Run scripts/config_files.py"
