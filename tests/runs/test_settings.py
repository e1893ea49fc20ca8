"""A run is its values: it does not matter whether they were typed, filed or saved by another run."""

import json
import re
import runpy
import shutil
from importlib.metadata import version
from pathlib import Path
from random import Random

import numpy as np
import pytest
from conftest import FIXTURES, TINY, TINY_SPIRAL
from omegaconf import OmegaConf
from PIL import Image
from pytorch_lightning import Callback

from clsgd_lightning import UserError, train
from clsgd_lightning.runs.pipeline import training, trials
from clsgd_lightning.runs.settings.files import config_dir

RECIPES = ["auto", "mixture", "correction", "warm_start", "scratch", "synthesis", "direct"]
GROUPS = ("algorithm", "sampler")
VALUES = {
    "trainer.max_steps": [50, 400],
    "algorithm": ["naive", "unbiased", "mixture"],
    "sampler": ["mixture", "sobol"],
    "optimizer.learning_rate": [5e-3, 1e-4],
    "sketch.size": [300, 30_000],
    "warm_start.steps": [0, 7, 1500],
    "correction.widths": [None, [8]],
    "network.widths": [[4, 4]],
    "dataset.patch_size": [3],
    "dataset.symmetric": [True],
    "frequencies.high": [4.0],
    "privacy.epsilon": [1.0],
}


class ResolvedError(UserError):
    pass


@pytest.fixture
def resolved(monkeypatch, refused, photos):
    """The settings of a command that is stopped once it has saved them, or else why it is refused."""

    def stop(job):
        raise ResolvedError("resolved")

    monkeypatch.setattr(training, "tracking", stop)
    monkeypatch.setattr(training, "_check_settings", lambda *_: None)
    monkeypatch.setattr(trials, "_pilot_gain", lambda config, *_: 30 + (config.recipe == "synthesis"))
    monkeypatch.setattr("clsgd_lightning.evaluation.validation.Validator.quick_gain", lambda *_: 0.0)

    def run(*words):
        message = refused("train", *words, "hydra.run.dir=run")
        if "resolved" not in message:
            return message
        Path("last").mkdir(exist_ok=True)
        shutil.move("run/resolved.yaml", "last/resolved.yaml")
        shutil.rmtree("run")
        return OmegaConf.to_container(OmegaConf.load("last/resolved.yaml"))

    return run


def typed(values):
    return [f"{key}={json.dumps(value).replace(' ', '').strip(chr(34))}" for key, value in values.items()]


def filed(values, groups=GROUPS):
    content = OmegaConf.from_dotlist(typed({key: value for key, value in values.items() if key not in groups}))
    content.defaults = [{f"override /{key}": value} for key, value in values.items() if key in groups]
    Path("mine/experiment").mkdir(parents=True, exist_ok=True)
    Path("mine/experiment/mine.yaml").write_text("# @package _global_\n" + OmegaConf.to_yaml(content))
    return ["--config-dir=mine", "experiment=mine"]


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("as_group", [False, True])
@pytest.mark.slow
def test_typed_filed_and_repeated_settings_resolve_alike(resolved, recipe, as_group):
    random = Random(f"{recipe} {as_group}")
    values = {key: random.choice(VALUES[key]) for key in random.sample(sorted(VALUES), 3)}
    values |= {"recipe": recipe, "dataset.path": "photos"}
    first = resolved(*typed(values))
    assert resolved(*filed(values, (*GROUPS, "recipe") if as_group else GROUPS)) == first
    if isinstance(first, dict):
        assert not re.search(r"\bauto$", Path("last/resolved.yaml").read_text(), re.MULTILINE)
        for key in values.keys() - {*GROUPS, "recipe", "dataset.path"}:
            assert OmegaConf.select(OmegaConf.create(first), key) == values[key]
        assert resolved("--config-dir=last", "--config-name=resolved") == first


def test_a_file_reaches_synthesis_the_warm_start_and_a_private_sketch(resolved):
    used = resolved(*filed({"recipe": "synthesis", "trainer.max_steps": 50, "algorithm": "naive"}))
    assert (used["synthesis"]["steps"], used["synthesis"]["estimator"]) == (50, "naive")
    used = resolved(*filed({"recipe": "warm_start", "optimizer.learning_rate": 5e-3}))
    assert used["optimizer"]["learning_rate"] == 5e-3
    assert resolved(*filed({"privacy.epsilon": 1, "sketch.size": 300}))["sketch"]["size"] == 300
    assert "does not go with" in resolved(*filed({"recipe": "correction", "warm_start.steps": 0}))


@pytest.mark.slow
def test_a_default_value_changes_nothing(resolved):
    assert resolved("mixture.steps=1500", "sampler=mixture", "batch.points=1024") == resolved()
    assert resolved()["recipe"] == resolved("experiment=noisy", "dataset.noise_sigma=0")["recipe"] == "synthesis"
    assert resolved("mixture.steps=1400")["recipe"] == "correction"


def test_a_reference_waits_for_its_value(resolved):
    used = resolved("experiment=noisy", "mixture.frequencies=9", "dataset.noise_sigma=0", "+note=${sketch.size}")
    assert (used["note"], used["distillation"]["steps"]) == (16_000, 900)


def test_a_sketch_that_a_file_names_brings_its_dataset(resolved):
    values = {"sketch.file": str(FIXTURES / "v1" / "sketch.safetensors")}
    used = resolved(*filed(values))
    assert used == resolved(*typed(values)) and used["dataset"]["_target_"].endswith("ArrayDataset")


@pytest.mark.parametrize("recipe", RECIPES[1:])
@pytest.mark.slow
def test_cfg_job_shows_what_the_run_uses(resolved, clsgd, recipe):
    def leaves(node, key=""):
        if not isinstance(node, dict):
            return {key: node}
        return {path: leaf for name, value in node.items() for path, leaf in leaves(value, f"{key}.{name}").items()}

    shown = leaves(OmegaConf.to_container(OmegaConf.create(clsgd("train", f"recipe={recipe}", "--cfg", "job"))))
    used = leaves(resolved(f"recipe={recipe}"))
    settled = {key: value for key, value in shown.items() if value != "auto"}
    assert settled == {key: used[key] for key in settled} and len(settled) > 0.8 * len(shown)


def test_a_run_repeats_bit_for_bit_from_either_of_its_configs(clsgd):
    clsgd("train", "dataset=spiral", *TINY_SPIRAL, "warm_start.steps=0", "logger=csv", "hydra.run.dir=first")
    clsgd("train", "--config-dir", "first", "--config-name", "resolved", "hydra.run.dir=second")
    clsgd("train", "--config-path", Path("first/.hydra").resolve(), "hydra.run.dir=third")
    assert len({Path(run, "prior.safetensors").read_bytes() for run in ("first", "second", "third")}) == 1
    assert "Recipe: scratch, which warm_start.steps=0 implies" in Path("first/train.log").read_text()
    recorded = json.loads(Path("first/run.json").read_text())["versions"]
    assert recorded == {name: version(name) for name in ("clsgd-lightning", "torch", "pytorch-lightning", "numpy")}


def test_a_run_on_arrays_is_not_repeated_on_other_data(resolved, refused, rng):
    with pytest.raises(ResolvedError):
        train("recipe=direct", data=rng.random((40, 40)), directory="first")
    assert "dataset.path" in refused("train", "--config-dir", "first", "--config-name", "resolved")


def test_a_project_that_moved_is_validated_on_its_own_images(monkeypatch, camera, caplog):
    class Stop(Callback):
        def on_train_batch_end(self, *_):
            raise UserError("stopped")

    Path("before/images").mkdir(parents=True)
    for index in range(10):
        Image.fromarray(np.uint8(255 * camera[8 * index :][:32, :32])).save(f"before/images/{index}.png")
    words = [*TINY, "recipe=mixture", "dataset.patch_size=3", "logger=csv", "dataset.path=before/images"]
    whole = train(*words).metrics
    with pytest.raises(UserError, match="stopped"):
        train(*words, directory="before/run", callbacks=[Stop()])
    shutil.copytree("before/run", "without/images/run")
    Path("before").rename("after")
    resumed = train("resume=after/run").metrics
    assert (resumed["validation"], resumed["evaluation"]) == (whole["validation"], whole["evaluation"])
    assert train("resume=without/images/run").metrics["validation"] == {}


def test_conf_holds_the_defaults_of_the_schema():
    for name, text in runpy.run_path(Path(__file__).parents[2] / "scripts" / "config_files.py")["files"]().items():
        assert (config_dir() / name).read_text() == text, "Run scripts/config_files.py"
