"""What the benchmark scripts share."""

import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch

CLSGD = [sys.executable, "-m", "clsgd_lightning"]


def hardware():
    """With the speed of a product of matrices, since virtual cores of one name can differ threefold."""
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    name = names[0] if names else platform.processor()
    vectors = torch.backends.cpu.get_cpu_capability()
    matrix = torch.ones(2048, 2048)
    speed = 2 * len(matrix) ** 3 / best_times({"product": lambda: matrix @ matrix})["product"] / 1e9
    card = f"{torch.cuda.get_device_name()}; " if torch.cuda.is_available() else ""
    return f"{card}{name}, {torch.get_num_threads()} threads, {vectors}, {speed:.0f} GFLOP/s, torch {torch.__version__}"


def best_times(jobs, repeats=3):
    """Seconds of each job's fastest run. The jobs take turns, so that a slow spell hits them all."""
    times = dict.fromkeys(jobs, float("inf"))
    for _ in range(repeats):
        for name, job in jobs.items():
            started = time.perf_counter()
            job()
            times[name] = min(times[name], time.perf_counter() - started)
    return times


def run_measured(command, **environment):
    """Runs a command, and returns its seconds and its peak memory in GB."""
    # Through a small parent: a child starts with the peak memory of the process that forks it.
    parent = (
        "import resource, subprocess, sys; code = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode;"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(code)"
    )
    started = time.perf_counter()
    result = subprocess.run(
        [sys.executable, "-c", parent, *map(str, command)], capture_output=True, text=True, env=os.environ | environment
    )
    if result.returncode:
        raise RuntimeError(result.stderr[-2000:])
    return time.perf_counter() - started, int(result.stdout) / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def train(directory, *overrides, **environment):
    """The metrics of `clsgd train`, collapsed or not, and what it cost. A run already in `directory` is reused."""
    path, cost = Path(directory) / "metrics.json", Path(directory) / "cost.json"
    if not path.exists():
        print("clsgd train", *overrides, file=sys.stderr, flush=True)
        command = [*CLSGD, "train", *overrides, "logger=csv", f"hydra.run.dir={directory}"]
        try:
            seconds, peak = run_measured(command, **environment)
            cost.write_text(json.dumps({"all_seconds": seconds, "peak_gb": peak}))
        except RuntimeError:
            if not path.exists():
                raise
    return json.loads(path.read_text()) | (json.loads(cost.read_text()) if cost.exists() else {})


def train_on(data, output, name, *settings):
    """The directory and the metrics of a run on one of the benchmark's datasets. Scripts share these runs."""
    directory = output / "_".join([name, *settings]).replace("=", "-")
    kind = ["dataset=traces"] if name == "ecg" else []
    source = f"dataset.path={data / name / 'train'}"
    return directory, train(directory, *kind, source, f"sketch.cache={directory}", *settings)


def spread(values, digits=2):
    """Mean ± standard deviation."""
    deviation = f" ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
    return f"{np.mean(values):.{digits}f}{deviation}"


def markdown(header, rows):
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in [header, ["---"] * len(header), *rows]) + "\n"


def publish(page, name, text):
    """Prints a table, and puts it between its markers in a docs page if one is given."""
    print(f"## {name}\n{text}", flush=True)
    if page:
        start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
        before, _, rest = Path(page).read_text().partition(start)
        Path(page).write_text(before + start + text + end + rest.partition(end)[2])
