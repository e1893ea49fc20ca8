"""Lightning's habits: validation, early stopping, checkpoints, time limits and loggers."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import CLSGD_STEPS, MIXTURE, SMALL, SPIRAL_CORRECTION, SPIRAL_MIXTURE, TEACHING
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint

from clsgd_lightning import UserError, load_sketch, sketch_dataset, train
from clsgd_lightning.runs.results import objective_of
from clsgd_lightning.training import Distillation, MixtureFit, NaiveCLSGD, SketchDataModule

SPIRAL = [*SPIRAL_CORRECTION, "logger=csv"]
ROWS = np.random.default_rng(0).random((2000, 2))


def steps_of(run):
    return {stage: fit["step"] for stage, fit in run.metrics["fit"].items()}


@pytest.mark.parametrize(("monitor", "mixture_steps"), [("sketch_error", 30), ("clsgd/sketch_error", 40)])
def test_early_stopping_starts_afresh_in_each_stage_that_has_its_figure(monitor, mixture_steps):
    never_satisfied = EarlyStopping(monitor, min_delta=10, patience=2)
    settings = ["dataset=array", "recipe=correction", *SMALL, *MIXTURE, *CLSGD_STEPS, *TEACHING, "logger=csv"]
    settings += ["trainer.max_steps=90", "warm_start.steps=50"]
    run = train(*settings, data=ROWS, callbacks=[never_satisfied])
    assert steps_of(run) == {"mixture": mixture_steps, "clsgd": 30, "distillation": 50}


def test_a_figure_that_no_stage_reports_is_refused():
    with pytest.raises(UserError, match="which no stage here reports"):
        train(*SPIRAL, callbacks=[EarlyStopping("synthesis/sketch_error")])


def test_each_stage_keeps_its_best_checkpoint_which_opens_and_validates_by_itself():
    keeper = ModelCheckpoint("best", monitor="sketch_error")
    run = train(*SPIRAL, callbacks=[keeper])
    assert sorted(name.partition("-")[0] for name in os.listdir("best")) == ["clsgd", "mixture"]

    trainer = Trainer(logger=False, enable_progress_bar=False)
    mixture = MixtureFit.load_from_checkpoint(next(Path("best").glob("mixture*")))
    lowest = min(entry["sketch_error"] for entry in mixture.history[1:])
    assert trainer.validate(mixture)[0]["sketch_error"] == pytest.approx(lowest)

    stage = NaiveCLSGD.load_from_checkpoint(keeper.best_model_path)
    datamodule = SketchDataModule(load_sketch(run.directory / "sketch.safetensors"), points=20_000)
    figures = trainer.validate(stage, datamodule=datamodule)[0]
    assert figures["sketch_error"] == pytest.approx(float(keeper.best_model_score), abs=0.1)

    last = run.directory / "checkpoints" / "last.ckpt"
    taught = Distillation.load_from_checkpoint(last).prior
    saved = torch.load(last)["state_dict"]
    assert all(torch.equal(value, saved[f"prior.{name}"]) for name, value in taught.state_dict().items())
    with pytest.raises(UserError, match="Open it with Distillation"):
        NaiveCLSGD.load_from_checkpoint(last)


def test_a_plain_trainer_stops_early_too():
    stage = MixtureFit(sketch_dataset(ROWS, 100, progress=False), 2)
    Trainer(max_steps=400, logger=False, callbacks=[EarlyStopping("sketch_error", min_delta=10)]).fit(stage)
    assert stage.history[-1]["step"] == 40


def test_a_time_limit_is_not_ok():
    run = train(*SPIRAL_MIXTURE, "logger=csv", "mixture.steps=1000000", "+trainer.max_time={seconds:1}")
    fit = run.metrics["fit"]["mixture"]
    first = json.loads((run.directory / "stages" / "mixture.json").read_text())["history"][0]
    assert 0 < fit["step"] < 1_000_000 and fit["sketch_error"] < first["sketch_error"]
    assert run.metrics["status"] == "underfitted" and "max_time" in run.metrics["message"]


def test_tensorboard_has_the_settings_and_a_rate_for_each_stage():
    run = train(*SPIRAL[:-1], "logger=tensorboard", "callbacks=learning_rate", "+trainer.log_every_n_steps=10")
    events = b"".join(path.read_bytes() for path in run.directory.glob("tensorboard/events*"))
    assert all(tag in events for tag in (b"_hparams_", b"sketch/size", b"mixture/lr-Adam", b"clsgd/lr-Adam"))


@pytest.mark.slow
def test_the_callers_wandb_run_goes_on():
    program = (
        "import wandb; from clsgd_lightning import train; own = wandb.init(mode='offline');"
        f"train(*{SPIRAL_MIXTURE}, directory='run');"
        "assert wandb.run is own; wandb.log({'after': 1}); assert own.summary['after'] == 1; own.finish()"
    )
    private = {f"WANDB_{name}_DIR": os.getcwd() for name in ("CACHE", "DATA", "CONFIG")}
    environment = os.environ | private | {"WANDB_ERROR_REPORTING": "false"}
    result = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert len(list(Path("run/wandb").glob("offline-run-*"))) == 1


def test_the_objective_is_a_setting_and_needs_no_validation_data():
    metrics = {"validation_snr_gain_db": None, "fit": {"clsgd": {"sketch_error": 0.1}}, "evaluation": [{"ssim": 0.5}]}
    assert objective_of(metrics, "gain") == pytest.approx(20)
    assert objective_of(metrics | {"validation_snr_gain_db": 3.0}, "gain") == 3
    assert objective_of(metrics, "evaluation.0.ssim") == 0.5
    with pytest.raises(UserError, match="objective=fit.clsgd"):
        objective_of(metrics, "fit.clsgd")


@pytest.mark.slow
def test_tab_completion_in_bash():
    script = """eval "$(clsgd train -sc install=bash)"
    COMP_LINE="clsgd train algorithm=unb" COMP_POINT=25 COMP_CWORD=2 hydra_bash_completion
    echo "${COMPREPLY[@]}"; complete -p clsgd"""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    printed = subprocess.run(["bash", "-c", script], env=environment, capture_output=True, text=True)
    assert "algorithm=unbiased" in printed.stdout and "hydra_bash_completion clsgd" in printed.stdout, printed.stderr
