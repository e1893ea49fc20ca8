"""`clsgd sketch`, and the sketch of a run."""

import json
import logging
import time
import warnings
from pathlib import Path

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.cache import cache_dir
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import refuse_overwriting, write_atomically
from clsgd_lightning.reporting.draws import types_table
from clsgd_lightning.runs.building import build
from clsgd_lightning.runs.data import built_dataset, open_data
from clsgd_lightning.runs.run import Run
from clsgd_lightning.runs.settings import resolve
from clsgd_lightning.signals.dataset import SkippedDataWarning
from clsgd_lightning.sketching.sketch import Sketch, require_sketch_name
from clsgd_lightning.sketching.streaming import continued, sketch_dataset

log = logging.getLogger(__name__)


def execute(run: Run) -> None:
    """Sketches the whole dataset into the file `output`."""
    settings = run.config.sketch
    if run.config.recipe == "direct":
        raise UserError("recipe=direct uses no sketch. Leave the recipe out.")
    if run.config.output is None or settings.file is not None:
        raise UserError("clsgd sketch needs output=FILE, such as output=sketch.safetensors, and takes no sketch.file.")
    output = Path(run.config.output)
    require_sketch_name(output)
    refuse_overwriting([output], [Path(settings.like)] if settings.like else [])
    run.data = open_data(run, holds_out=False)
    run.config = resolve(run)
    sketch = _computed(run)
    ranks.on_first_rank(lambda: sketch.save(output))
    if ranks.rank() == 0:
        print(f"Wrote {output}: {sketch}.")


def saved_sketch(run: Run) -> Sketch | None:
    """Returns the sketch that the run trains on, once its directory holds it. recipe=direct has none."""
    if run.data.recipe == "direct":
        _log_types(run)
        return None
    started = time.monotonic()
    sketch = run.data.sketch or _computed(run)
    path, record = run.directory / "sketch.safetensors", run.directory / "stages" / "sketch.json"

    def save() -> None:
        if not record.exists():
            if str(path) != run.config.sketch.file:
                sketch.save(path)
            seconds = 0.0 if sketch.guarantee else time.monotonic() - started  # which would tell the count
            write_atomically(record, json.dumps({"seconds": seconds}))

    ranks.on_first_rank(save)
    return sketch


def _log_types(run: Run) -> None:
    if (layout := run.data.layout).marginals and layout.columns and not run.data.given_sketch:
        log.info("%s", types_table(layout))


def _computed(run: Run) -> Sketch:
    config, data = run.config, run.data
    assert data.dataset is not None
    _log_types(run)
    with warnings.catch_warnings():
        if data.privacy is None:  # they go to the run's log instead, which must not name a private file
            warnings.simplefilter("ignore", SkippedDataWarning)
        sketch = sketch_dataset(
            data.dataset,
            size=config.sketch.size,
            frequencies=None if data.given_sketch else build(config.frequencies),
            seed=config.sketch.seed,
            like=data.given_sketch,
            cache=Path(config.sketch.cache or cache_dir() / "sketches"),
            device=run.device,
            progress=config.trainer.progress,
            privacy=data.privacy,
            features=build(config.features),
            products=data.recipe == "autoregressive",
        )
    for remark in data.dataset.remarks() if data.privacy is None else ():
        log.warning("Warning: %s", remark)
    if data.stream is None:
        return sketch
    chunks = (built_dataset(data.settings, data=chunk, hold_out=False) for chunk in data.stream.rest())
    return continued(sketch, chunks, run.device, config.trainer.progress, data.recipe == "autoregressive")
