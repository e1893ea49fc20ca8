"""`clsgd merge`."""

import argparse

from clsgd_lightning.formats.atomic import refuse_overwriting
from clsgd_lightning.sketching.merging import merge
from clsgd_lightning.sketching.sketch import load_sketch, require_sketch_name


def run(arguments: argparse.Namespace) -> None:
    refuse_overwriting([arguments.output], arguments.inputs)
    require_sketch_name(arguments.output)
    sketch = merge([load_sketch(path) for path in arguments.inputs], [str(path) for path in arguments.inputs])
    sketch.save(arguments.output)
    print(f"Wrote {arguments.output}: {sketch}.")
