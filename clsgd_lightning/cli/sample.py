"""`clsgd sample`."""

import argparse

from clsgd_lightning.cli.priors import device_from, prior_from
from clsgd_lightning.errors import UserError, require_count
from clsgd_lightning.formats.atomic import refuse_overwriting
from clsgd_lightning.formats.container import read_description
from clsgd_lightning.formats.provenance import require_replaceable, stamp_result
from clsgd_lightning.formats.tables.writing import check_format, write_table
from clsgd_lightning.runs.pipeline.sampling import write_sampled_images
from clsgd_lightning.sketching.sketch import Sketch, load_sketch

_USUAL_ROWS = 1000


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
        check_format(arguments.output)
        write_table(arguments.output, source.sample(count, seed), list(source.layout.columns))
    stamp_result(arguments.output)
    print(f"Wrote {arguments.output}.")
