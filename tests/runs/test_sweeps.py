"""Sweeps and tracking, as real subprocesses."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from conftest import CLSGD, SPIRAL, TABLE, run_process
from omegaconf import OmegaConf
from wandb.proto.wandb_internal_pb2 import Record

from clsgd_lightning import train

SPIRAL = [*SPIRAL, "sketch.cache=cache"]
_BLOCK, _FILE_HEADER, _CHUNK_HEADER = 32_768, 7, 7


def wandb_records(path):
    """An offline run's log, which is in LevelDB's format."""
    content, position, pending = path.read_bytes(), _FILE_HEADER, b""
    while position + _CHUNK_HEADER <= len(content):
        if (left := -position % _BLOCK) < _CHUNK_HEADER:
            position += left
        length, kind = int.from_bytes(content[position + 4 : position + 6], "little"), content[position + 6]
        pending += content[position + _CHUNK_HEADER :][:length]
        position += _CHUNK_HEADER + length
        if kind in (1, 4):  # a whole record, or its last piece
            yield Record.FromString(pending)
            pending = b""


def summary_of(records):
    items = (item for record in records for item in record.summary.update)
    return {(item.key or item.nested_key[0]): json.loads(item.value_json) for item in items}


def processes_in(folder):
    return [p for p in psutil.process_iter(["cwd", "status"]) if p.info["cwd"] == str(folder) and p.pid != os.getpid()]


@pytest.mark.slow
def test_each_job_has_one_directory_and_one_wandb_run_on_one_rank_or_two(tmp_path, clsgd):
    labels = ["logger.tags=[a,b]", "+logger.job_type=fit", "logger.notes=mine", "+logger.config={lab:7}"]
    result = run_process("train", "-m", *SPIRAL, "trainer=ddp", *labels, "trainer.devices=1,2")
    assert not psutil.wait_procs(processes_in(tmp_path), timeout=3)[1]
    assert result.stderr.count("Sketching the spiral") == 1
    assert "warn" not in result.stderr.lower().replace("warning: cl-sgd", "")
    (sweep,) = Path("outputs").glob("*/*")
    assert sorted(path.name for path in sweep.iterdir() if path.is_dir()) == ["0", "1"]
    runs = []
    sketches = set()
    for number, devices in enumerate((1, 2)):
        (log,) = (sweep / str(number)).glob("wandb/offline-run-*/*.wandb")
        records = list(wandb_records(log))
        runs.append(next(record.run for record in records if record.HasField("run")))
        config = {item.key: json.loads(item.value_json) for item in runs[-1].config.update}
        assert (config["choices"]["algorithm"], config["trainer"]["devices"]) == ("naive", devices)
        assert runs[-1].display_name == f"trainer.devices={devices}"
        assert (list(runs[-1].tags), runs[-1].job_type, runs[-1].notes, config["lab"]) == (["a", "b"], "fit", "mine", 7)
        sketches |= {record.artifact.name for record in records if record.artifact.type == "sketch"}
        logged = {(item.key or item.nested_key[0]) for record in records for item in record.history.item}
        assert {"clsgd/sketch_error", "figures/density.png"} <= logged
        metrics = json.loads((sweep / str(number) / "metrics.json").read_text())
        assert summary_of(records)["objective"] == metrics["validation_snr_gain_db"]
        assert {record.artifact.type for record in records if record.HasField("artifact")} == {"sketch", "prior"}
    assert len({run.run_id for run in runs}) == 2 and len(sketches) == 1
    assert {run.run_group for run in runs} == {"/".join(sweep.parts[-2:])}
    assert "trainer.devices" in clsgd("compare", sweep)
    assert "data:image/png" in (sweep / "comparison.html").read_text()


@pytest.mark.slow
def test_jobs_that_start_together_sketch_once():
    command = [*CLSGD, "sketch", "dataset=spiral", "sketch.cache=cache"]
    jobs = [subprocess.Popen([*command, f"output={n}.safetensors"], stderr=subprocess.PIPE, text=True) for n in "ab"]
    assert sum("Sketching" in job.communicate(timeout=120)[1] for job in jobs) == 1
    assert Path("a.safetensors").read_bytes() == Path("b.safetensors").read_bytes()


def test_optuna_maximises_the_validation_gain_and_continues_a_saved_search(clsgd):
    search = [
        "search=optuna",
        "hydra.sweeper.n_trials=1",
        "hydra.sweeper.study_name=s",
        "hydra.sweeper.storage=sqlite:///search.db",
    ]
    for attempt in range(2):
        clsgd("train", "-m", *SPIRAL, "logger=csv", *search, f"hydra.sweep.dir=sweep/{attempt}")
    gains = [json.loads(path.read_text())["validation_snr_gain_db"] for path in Path("sweep").glob("*/*/metrics.json")]
    assert len(set(gains)) == 2
    assert OmegaConf.load("sweep/1/optimization_results.yaml").best_value == pytest.approx(max(gains))


@pytest.mark.slow
def test_slurm_config_runs_on_the_local_executor(clsgd):
    clsgd("train", "-m", *SPIRAL, "logger=csv", "hydra/launcher=slurm_local", "hydra.sweep.dir=sweep")
    (log,) = Path("sweep/.submitit").glob("*/*_log.out")
    assert "Report: " in log.read_text()  # the job ran in submitit's process, and not in this one
    clsgd("train", *SPIRAL, "logger=csv", "hydra.run.dir=here")
    there, here = (json.loads(Path(run, "metrics.json").read_text()) for run in ("sweep/0", "here"))
    assert there["objective"] == pytest.approx(here["objective"], abs=1e-3)


def test_the_sweep_files_metric_and_the_drawn_rows_of_a_private_table_reach_wandb(rng):
    rows = rng.integers(4, size=(3000, 1)) + rng.integers(2, size=(3000, 2))
    run = train("dataset=array", "privacy.epsilon=5", "privacy.bounds=[0,4]", *TABLE, data=rows)
    summary = summary_of(wandb_records(next(run.directory.glob("wandb/offline-run-*/*.wandb"))))
    metric = OmegaConf.load(Path(__file__).parents[2] / "scripts/wandb_sweep.yaml").metric.name
    assert summary[metric] == pytest.approx(-20 * math.log10(run.metrics["fit"]["clsgd"]["sketch_error"]))
    assert summary["samples/correlation_error"] == run.metrics["samples"]["correlation_error"]


def test_hydra_accepts_the_wandb_sweep_command(clsgd):
    sweep = OmegaConf.to_container(OmegaConf.load(Path(__file__).parents[2] / "scripts/wandb_sweep.yaml"))
    values = {key: spec["values"][0] if "values" in spec else spec["min"] for key, spec in sweep["parameters"].items()}
    program, *fixed, macro = sweep["command"]
    assert sweep["project"] == "clsgd"
    assert (program, macro) == ("clsgd", "${args_no_hyphens}")
    config = OmegaConf.create(clsgd(*fixed, *(f"{key}={value}" for key, value in values.items()), "--cfg", "job"))
    assert config.sketch.size == values["sketch.size"] and config.logger.mode == "online"


@pytest.mark.parametrize(
    ("arguments", "absent"),
    [
        (["--help"], {"torch", "numpy"}),
        (
            ["denoise", "photos/0.png", "-o", "x.png"],
            {"pytorch_lightning", "wandb", "hydra", "matplotlib", "tifffile", "scipy.signal"},
        ),
    ],
)
@pytest.mark.slow
def test_commands_import_only_what_they_need(photos, arguments, absent):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", *CLSGD[1:], *arguments], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0 and "argparse" in imported and not absent & imported
