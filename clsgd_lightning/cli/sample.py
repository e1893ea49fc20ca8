"""`clsgd sample`."""

import argparse
import shutil
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from clsgd_lightning.cli.priors import device_from, prior_from
from clsgd_lightning.errors import UserError, require_count
from clsgd_lightning.formats.atomic import refuse_overwriting
from clsgd_lightning.formats.container import read_description
from clsgd_lightning.formats.provenance import require_replaceable, stamp_result
from clsgd_lightning.formats.tables.cells import for_spreadsheets
from clsgd_lightning.formats.tables.writing import check_format, write_blocks
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.pipeline.sampling import write_sampled_images
from clsgd_lightning.sketching.sketch import Sketch, load_sketch

_USUAL_ROWS = 1000
_ROWS_AT_ONCE = 100_000


def _blocks(prior: Prior, count: int, seed: int) -> Iterator[np.ndarray]:
    later_seeds = np.random.default_rng(seed)
    for start in range(0, count, _ROWS_AT_ONCE):
        yield prior.sample(min(_ROWS_AT_ONCE, count - start), int(later_seeds.integers(2**63)) if start else seed)


def _write_rows(prior: Prior, count: int, seed: int, path: Path) -> None:
    check_format(path)
    layout = prior.layout
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if count * layout.size > shutil.disk_usage(folder).free:  # at a byte for each cell
        raise UserError(f"{count:,} rows do not fit on the disk of {path}. Lower -n.")
    whole = [marginal.is_whole for marginal in layout.marginals] or [False] * layout.size
    write_blocks(path, _blocks(prior, count, seed), (count, layout.size), list(layout.columns), whole)
    texts = chain(layout.columns, *layout.words.values())
    formula = next((text for text in texts if for_spreadsheets(text) != text), None)
    if formula is not None and path.suffix.lower() in (".csv", ".tsv"):
        log.warning(
            "Warning: a spreadsheet would run text such as %r, so it has an apostrophe before it.", formula[:40]
        )


def run(arguments: argparse.Namespace) -> None:
    (arguments.prior,) = arguments.inputs
    refuse_overwriting([arguments.output], arguments.inputs)
    if not arguments.overwrite:
        require_replaceable([arguments.output])
    is_sketch = read_description(arguments.prior)["format"] == "sketch"
    source = load_sketch(arguments.prior) if is_sketch else prior_from(arguments)
    is_of_images = source.layout.signal in ("images", "traces")
    usual = 1 if is_of_images else _USUAL_ROWS
    count = require_count("-n", usual if arguments.count is None else arguments.count)
    seed = require_count("--seed", arguments.seed, 0)

    if is_of_images:
        write_sampled_images(source, count, seed, device_from(arguments), arguments.output)
    elif isinstance(source, Sketch):
        raise UserError(
            f"Only a sketch of images or traces can be sampled. First: clsgd train sketch.file={arguments.prior}"
        )
    else:
        _write_rows(source, count, seed, arguments.output)
    stamp_result(arguments.output)
    print(f"Wrote {arguments.output}.")
