"""`clsgd sample`."""

import argparse
import re
import shutil
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import torch

from clsgd_lightning.cli.priors import device_from, prior_from
from clsgd_lightning.cli.sampled_signals import write_sampled_images
from clsgd_lightning.compute.console import log
from clsgd_lightning.errors import UserError, require_count
from clsgd_lightning.formats.atomic import refuse_overwriting
from clsgd_lightning.formats.cells.texts import for_spreadsheets
from clsgd_lightning.formats.container import read_description
from clsgd_lightning.formats.provenance import require_replaceable, stamp_result
from clsgd_lightning.formats.tables.writing import check_format, write_blocks
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.signals.kind import require_signal
from clsgd_lightning.signals.rows import given_ranges
from clsgd_lightning.sketching.sketch import Sketch, load_sketch

_USUAL_ROWS = 1000
_ROWS_AT_ONCE = 50_000


def _given(text: str | None) -> dict[str, str]:
    """A comma that no name follows is part of a value."""
    entries = [entry.partition("=") for entry in re.split(",(?=[^,=]+=)", text)] if text else []
    if not all(sign for _, sign, _ in entries):
        raise UserError(f"--given takes NAME=VALUE, such as sex=f,age=60..70, not {text}.")
    return {name.strip(): value for name, _, value in entries}


def _blocks(prior: Prior, count: int, seed: int, given: dict[str, str]) -> Iterator[np.ndarray]:
    ranges = given_ranges(given, prior.layout)
    generator = torch.Generator().manual_seed(seed)
    for start in range(0, count, _ROWS_AT_ONCE):
        with torch.no_grad():
            yield prior.points(min(_ROWS_AT_ONCE, count - start), generator, ranges)


def _write_rows(prior: Prior, count: int, seed: int, given: dict[str, str], path: Path) -> None:
    require_signal(prior.layout, "points", "sample")
    check_format(path)
    layout = prior.layout
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if count * layout.size > shutil.disk_usage(folder).free:  # at a byte for each cell
        raise UserError(f"{count:,} rows do not fit on the disk of {path}. Lower -n.")
    write_blocks(path, _blocks(prior, count, seed, given), count, layout.columns, layout.fields, seed)
    texts = chain(layout.columns, *(field.words for field in layout.fields if not field.is_made_up))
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

    if is_of_images and arguments.given:
        raise UserError("--given is for the prior of a table.")
    if is_of_images:
        write_sampled_images(source, count, seed, device_from(arguments), arguments.output)
    elif isinstance(source, Sketch):
        raise UserError(
            f"Only a sketch of images or traces can be sampled. First: clsgd train sketch.file={arguments.prior}"
        )
    else:
        _write_rows(source, count, seed, _given(arguments.given), arguments.output)
    stamp_result(arguments.output)
    print(f"Wrote {arguments.output}.")
