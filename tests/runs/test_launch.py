"""`train`, and Lightning's settings through it."""

import json
import logging
import os
import signal
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import CLSGD_STEPS, MIXTURE, SPIRAL_MIXTURE, SPIRAL_PAPER, TEACHING, psnr
from conftest import SPIRAL as SPIRAL_WITH_WANDB
from omegaconf import OmegaConf
from PIL import Image
from pytorch_lightning import Callback
from pytorch_lightning.loggers import CSVLogger

from clsgd_lightning import UserError, denoise, load_prior, load_sketch, train
from clsgd_lightning.cli import learning
from clsgd_lightning.compute.devices import device_of_rank, local_devices
from clsgd_lightning.errors import TrainingError
from clsgd_lightning.signals.spiral import spiral

SPIRAL = [*SPIRAL_WITH_WANDB, "logger=csv"]


class Watch(Callback):
    def __init__(self):
        self.trainers, self.batches = {}, 0

    def on_train_batch_start(self, trainer, module, batch, index):
        self.trainers[module.name] = trainer
        self.batches += 1


def state():
    loggers = [logging.getLogger(name) for name in ("", "clsgd_lightning", "pytorch_lightning")]
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return (
        list(sys.argv),
        dict(os.environ),
        handlers,
        [(log.level, list(log.handlers), log.propagate) for log in loggers],
    )


@pytest.mark.slow
def test_arrays_then_their_sketch_in_one_process_leave_no_trace(rng):
    points, before = spiral(rng.random(5000)), state()
    settings = ["recipe=mixture", "sketch.size=300", "mixture.components=12", "mixture.steps=150"]
    first = train("dataset=array", *settings, data=points)
    second = train(
        *settings, "logger=csv", data=load_sketch(first.directory / "sketch.safetensors"), loggers=[CSVLogger("mine")]
    )
    assert state() == before and first.directory != second.directory
    assert first.metrics == json.loads((first.directory / "metrics.json").read_text())
    noisy = points + 0.15 * rng.standard_normal(points.shape)
    assert np.std(denoise(noisy, first.prior, 0.15) - points) < 0.12
    assert torch.equal(first.prior.means, second.prior.means)
    assert "mixture/loss" in next(Path("mine").rglob("metrics.csv")).read_text()
    assert not (first.directory / "artifacts").exists()


def test_lightnings_settings_arrive():
    watch = Watch()
    run = train(
        *SPIRAL,
        "logger=tensorboard",
        "callbacks=learning_rate",
        "+callbacks.timer._target_=pytorch_lightning.callbacks.Timer",
        "+trainer.gradient_clip_val=0.5",
        "+trainer.accumulate_grad_batches=2",
        "+trainer.profiler=simple",
        "trainer.devices=auto",
        "+optimizer._target_=torch.optim.AdamW",
        "+optimizer.weight_decay=0.25",
        "+scheduler._target_=torch.optim.lr_scheduler.StepLR",
        "+scheduler.step_size=20",
        "+repeat=1",
        callbacks=[watch],
        directory="run, first",
    )
    trainer = watch.trainers["clsgd"]
    assert (trainer.gradient_clip_val, watch.batches, type(trainer.profiler).__name__) == (0.5, 60, "SimpleProfiler")
    assert {"Timer", "LearningRateMonitor"} <= {type(callback).__name__ for callback in trainer.callbacks}
    (group,) = trainer.optimizers[0].param_groups
    assert group["weight_decay"] == 0.25 and group["lr"] == pytest.approx(3e-4)
    assert run.directory.name == "run, first" and run.metrics["fit"]["clsgd"]["step"] == 30
    assert any(b"clsgd/sketch_error" in path.read_bytes() for path in run.directory.glob("tensorboard/events*"))


def test_a_logger_by_target_replaces_wandb():
    run = train(*SPIRAL[:-1], "+logger._target_=pytorch_lightning.loggers.CSVLogger", "logger.name=own")
    assert list(run.directory.glob("own/*/metrics.csv")) and not (run.directory / "wandb").exists()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+trainer.gradient_clip=1", "trainer.gradient_clip_val?"),
        ("+denoiser.qualit=1", "denoiser.quality?"),
        ("mixture.component=1", "mixture.components?"),
        ("+sketch.sise=1", "sketch.size?"),
        ("+dataset.point=1", "dataset.points?"),
        ("+logger.projekt=1", "logger.project?"),
        ("+optimizer.weight_decay=1", "optimizer.weight_decay"),
        ("+callbacks.x.patience=1", "_target_"),
        ("+trainer.profiler=nonsense", "Lightning refuses"),
        ("+trainer.num_nodes=2", "torchrun or srun"),
    ],
)
def test_a_setting_that_nothing_reads_is_refused(override, message):
    with pytest.raises(UserError) as refusal:
        train(*SPIRAL, override)
    assert message in str(refusal.value) and not Path("outputs").exists()


def test_devices_as_lightning_spells_them(monkeypatch):
    def settings(accelerator, devices):
        return OmegaConf.create({"accelerator": accelerator, "devices": devices})

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)  # as with a driver that is too old
    assert local_devices(settings("auto", 1)) == [torch.device("cpu")]
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    cases = [("gpu", "auto", [0, 1, 2]), ("cuda", [1], [1]), ("auto", 2, [0, 1]), ("gpu", "0,2", [0, 2])]
    for accelerator, devices, indices in cases:
        assert local_devices(settings(accelerator, devices)) == [torch.device("cuda", index) for index in indices]
    with pytest.raises(UserError, match="3 that torch sees"):
        local_devices(settings("gpu", [3]))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert device_of_rank(settings("auto", 2), 0) == torch.device("cuda:0")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert local_devices(settings("mps", 1)) == [torch.device("mps:0")]


def test_a_collapse_keeps_the_stage_before_it():
    ruinous = ["mixture.steps=150", "warm_start.steps=20", "optimizer.learning_rate=100", "trainer.max_steps=200"]
    run = train(*SPIRAL_PAPER, "recipe=warm_start", *TEACHING, "logger=csv", *ruinous)
    assert (run.metrics["status"], run.metrics["kept_stage"]) == ("recovered", "mixture")
    assert "earlier stage" in run.metrics["message"] and "earlier stage" in (run.directory / "report.html").read_text()
    assert torch.equal(run.prior.means, load_prior(run.directory / "stages/mixture.safetensors").means)
    with pytest.raises(TrainingError):
        train(*SPIRAL, *ruinous[2:], "optimizer.matrix_rate=null")


def test_a_requeued_job_finds_its_run_and_goes_on(monkeypatch):
    class Preempt(Watch):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 15:
                signal.raise_signal(signal.SIGTERM)

    monkeypatch.setenv("SLURM_JOB_ID", "7")
    with pytest.raises(KeyboardInterrupt):
        train(*SPIRAL, callbacks=[Preempt()])
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    for more, batches in (([], 10), (["seed=1"], 30)):
        train(*SPIRAL, *more, callbacks=[watch := Watch()])
        assert watch.batches == batches


def test_under_submitit_sigterm_is_survived_and_sigusr2_saves_before_it_requeues(monkeypatch):
    class Preempt(Callback):
        def on_train_batch_end(self, trainer, *_):
            if number := {5: signal.SIGTERM, 15: signal.SIGUSR2}.get(trainer.global_step):
                signal.raise_signal(number)

    def requeue(*_):
        sys.exit(torch.load("run/checkpoints/last.ckpt")["global_step"])

    monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
    earlier = signal.signal(signal.SIGUSR2, requeue)
    try:
        with pytest.raises(SystemExit, match="20"):
            train(*SPIRAL, callbacks=[Preempt()], directory="run")
    finally:
        signal.signal(signal.SIGUSR2, earlier)


@pytest.mark.slow
def test_wandb_keeps_the_users_server_and_mode(monkeypatch, tmp_path):
    seen = {}

    class Spy(Callback):
        def on_train_start(self, trainer, module):
            settings = trainer.loggers[-1].experiment.settings
            seen.update(url=settings.base_url, entity=settings.entity)

    (folder := tmp_path / ".config/wandb").mkdir(parents=True)
    (folder / "settings").write_text("[default]\nbase_url = http://127.0.0.1:9\nentity = lab\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    train(*SPIRAL_MIXTURE, callbacks=[Spy()])
    assert seen == {"url": "http://127.0.0.1:9", "entity": "lab"}
    monkeypatch.setenv("WANDB_MODE", "disabled")
    assert not (train(*SPIRAL_MIXTURE).directory / "wandb").exists()


@pytest.mark.parametrize(("own", "learned"), [(9.0, True), (7.0, False)])
def test_learn_falls_back_on_the_packaged_prior(monkeypatch, photos, clsgd, own, learned):
    prior = load_prior()
    prior.estimator = replace(prior.estimator, strengths=((1, 0.3),))
    metrics = {
        "blend": {"validation_snr_gain_db": own},
        "validation_snr_gain_db": 1.0,
        "packaged_validation_snr_gain_db": 8.0,
    }
    monkeypatch.setattr(learning, "train", lambda *_, **__: SimpleNamespace(prior=prior, metrics=metrics))
    clsgd("denoise", photos / "0.png", "-o", "out.png", "--learn", "--sigma", "0.05")
    expected = denoise(np.array(Image.open(photos / "0.png")), prior if learned else None, 0.05)
    assert np.array_equal(Image.open("out.png"), expected)


def test_learn_trains_on_the_noisy_files_and_denoises_them(monkeypatch, clsgd, camera, rng):
    few = "sketch.size=200", "dataset.patches=3000"
    monkeypatch.setattr(learning, "train", partial(train, *MIXTURE, *CLSGD_STEPS, *TEACHING, *few))
    noisy = np.float32(camera + 0.1 * rng.standard_normal(camera.shape))
    np.save("noisy.npy", noisy)
    clsgd("denoise", "noisy.npy", "-o", "clean.npy", "--learn")
    (sketch,) = Path("outputs").rglob("sketch.safetensors")
    assert load_sketch(sketch).noise_sigma == pytest.approx(0.1, rel=0.15)
    assert psnr(camera, np.load("clean.npy")) > psnr(camera, noisy) + 6
