"""Ranks, signals and resuming, as real processes on the loopback interface."""

import json
import os
import resource
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import torch
from conftest import CLSGD, SPIRAL_PAPER

from clsgd_lightning import UserError, load_prior, load_sketch, save_prior, sketch_dataset
from clsgd_lightning.signals.spiral import SpiralDataset
from clsgd_lightning.training.checkpoints import AtomicCheckpointIO, checkpoint_stage

SPIRAL = [*SPIRAL_PAPER, "algorithm=unbiased"]


def torchrun(*options):
    return [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1", *options]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def started(*commands):
    processes = [subprocess.Popen(c, stderr=subprocess.PIPE, text=True, start_new_session=True) for c in commands]
    try:
        yield processes
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                    member.kill()


def wait_for_checkpoint(stage, process):
    deadline = time.monotonic() + 120
    path = Path("run/checkpoints/last.ckpt")
    while checkpoint_stage(path) != stage or not torch.load(path)["global_step"]:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)


JOB = ["-m", "clsgd_lightning", "train", *SPIRAL, "logger=csv", "sketch.cache=cache"]


def two_nodes(*overrides):
    launcher = torchrun("--nnodes=2", "--nproc-per-node=1", f"--master-port={free_port()}")
    return started(*([*launcher, f"--node-rank={node}", *JOB, "trainer=ddp", *overrides] for node in (0, 1)))


def two_tasks(*overrides, job=JOB):
    """With the variables that `srun --ntasks=2` sets."""
    shared = [
        "SLURM_NTASKS=2",
        "SLURM_JOB_ID=1",
        "SLURM_STEP_ID=0",
        "SLURM_STEP_NUM_NODES=1",
        f"MASTER_PORT={free_port()}",
    ]
    return started(
        *(["env", *shared, f"SLURM_PROCID={n}", f"SLURM_LOCALID={n}", sys.executable, *job, *overrides] for n in (0, 1))
    )


@pytest.mark.slow
def test_two_ranks_take_the_step_of_one():
    script = str(Path(__file__).with_name("rank_gradients.py"))
    subprocess.run([sys.executable, script, "one.pt"], check=True, timeout=200)
    subprocess.run(
        torchrun("--nproc-per-node=2", f"--master-port={free_port()}", script, "two.pt"), check=True, timeout=200
    )
    one, two = torch.load("one.pt"), torch.load("two.pt")
    assert len(one) == 13
    for name, gradient in one.items():
        assert 0 < (two[name] - gradient).norm() < 1e-5 * gradient.norm(), name


@pytest.mark.slow
def test_srun_tasks_sketch_and_train_together():
    with two_tasks() as nodes:
        for node in nodes:
            errors = node.communicate(timeout=200)[1]
            assert node.returncode == 0, errors
    (run,) = Path("outputs").glob("*/*")
    shared = load_sketch(run / "sketch.safetensors")
    assert (shared.values - sketch_dataset(SpiralDataset(40_000), like=shared).values).abs().max() < 1e-12
    assert list(json.loads((run / "metrics.json").read_text())["stages"]) == ["mixture", "clsgd"]


@pytest.mark.slow
def test_tasks_divide_a_folder_and_end_alike(photos):
    (photos / "damaged.png").write_bytes(b"no image")
    command = ["-m", "clsgd_lightning", "denoise", str(photos), "-o", "out", "--report", "report.html"]
    with two_tasks("--fast", job=command) as tasks:
        errors = [task.communicate(timeout=200)[1] for task in tasks]
    assert [task.returncode for task in tasks] == [1, 1]
    assert [text.count("1 of 7 inputs failed") for text in errors] == [1, 0]
    shares = [{index for index in range(6) if f"{index}.png:" in text} for text in errors]
    assert sorted(map(len, shares)) == [3, 3] and len(set.union(*shares)) == len(list(Path("out").glob("*.png"))) == 6
    assert all(f"{index}.png" in Path("report.html").read_text() for index in range(6))


@pytest.mark.slow
def test_a_dead_rank_ends_the_job():
    with two_nodes("trainer.max_steps=1000000", "trainer.checkpoint_seconds=0", "hydra.run.dir=run") as (first, second):
        wait_for_checkpoint("clsgd", first)
        psutil.Process(second.pid).children()[0].kill()
        assert "lost contact" in first.communicate(timeout=60)[1]
        assert first.returncode != 0


@pytest.mark.slow
def test_a_default_run_killed_in_each_stage_ends_like_one_left_alone(clsgd, photos):
    settings = [f"dataset.path={photos}", "sketch.size=300", "dataset.patches=3000", "evaluation.baselines=false"]
    settings += [
        "synthesis.side=32",
        "trainer.max_steps=200",
        "score_matching.steps=80",
        "trainer.checkpoint_seconds=0",
    ]
    command = [*CLSGD, "train", *settings, "hydra.run.dir=run"]
    for stage, number, steps in (("synthesis", signal.SIGINT, 200), ("score_matching", signal.SIGKILL, 80)):
        with started(command) as (process,):
            wait_for_checkpoint(stage, process)
            os.killpg(process.pid, number)
            errors = process.communicate(timeout=60)[1]
        assert process.returncode != 0 and "Traceback" not in errors
        assert number == signal.SIGKILL or "resume=" in errors
        checkpoint = torch.load("run/checkpoints/last.ckpt")
        assert checkpoint["clsgd"]["stage"] == stage and 0 < checkpoint["global_step"] < steps
        command = [*CLSGD, "train", "resume=run"]
    clsgd("train", "resume=run")
    clsgd("train", *settings, "logger=csv", "hydra.run.dir=alone")
    assert Path("run/prior.safetensors").read_bytes() == Path("alone/prior.safetensors").read_bytes()
    assert len({folder.name.rpartition("-")[2] for folder in Path("run/wandb").glob("offline-run-*")}) == 1


@pytest.mark.slow
def test_ranks_save_on_sigterm_and_one_rank_can_finish(clsgd, refused):
    settings = [
        *SPIRAL,
        "trainer.max_steps=150",
        "trainer.checkpoint_seconds=0",
        "trainer=ddp",
        "logger=csv",
        "hydra.run.dir=run",
    ]
    with started([*CLSGD, "train", *settings]) as (process,):
        wait_for_checkpoint("mixture", process)
        process.terminate()
        assert "resume=" in process.communicate(timeout=60)[1]
    assert checkpoint_stage(Path("run/checkpoints/last.ckpt")) in ("mixture", "clsgd")
    assert not Path("run/prior.safetensors").exists()
    assert "keeps its settings" in refused("train", "resume=run", "seed=3")
    clsgd("train", "resume=run", "trainer.devices=1")
    assert json.loads(Path("run/metrics.json").read_text())["fit"]["clsgd"]["step"] == 150


@pytest.mark.parametrize("what", ["prior", "checkpoint"])
def test_a_full_disk_leaves_the_previous_file_whole(what):
    Path("kept").write_bytes(b"previous")
    prior, limits = load_prior(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        with pytest.raises(UserError, match="Cannot write kept"):
            save_prior(prior, "kept") if what == "prior" else AtomicCheckpointIO().save_checkpoint(
                prior.state_dict(), "kept"
            )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.listdir() == ["kept"] and Path("kept").read_bytes() == b"previous"
