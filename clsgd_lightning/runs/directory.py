"""A run's directory, before anything is computed."""

import shutil
import time

from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.job import Job

_RESULTS = ["stages", "checkpoints", "figures", "metrics.json", "report.html", "run.json"]
_RESULTS += ["prior.safetensors", "sketch.safetensors"]


def prepare_directory(job: Job) -> None:
    """An earlier run's results in the same directory must not pass for this one's."""
    if job.resumed:
        return
    if (job.directory / "run.json").exists():
        earlier = job.directory / f"replaced-{time.strftime('%Y%m%d-%H%M%S')}"
        earlier.mkdir(exist_ok=True)
        log.warning("This directory held a run, which is now in %s.", earlier)
        for name in _RESULTS:
            path = job.directory / name
            if path.exists():
                is_input = str(path) in job.config.sketch.values()
                (shutil.copy if is_input else shutil.move)(path, earlier / name)
    job.save()
