"""`clsgd merge`."""

import argparse

from clsgd_lightning.files import refuse_overwriting
from clsgd_lightning.sketching.sketch import load_sketch, merge, require_sketch_name


def run(options: argparse.Namespace) -> None:
    refuse_overwriting([options.output], options.inputs)
    require_sketch_name(options.output)
    sketch = merge([load_sketch(path) for path in options.inputs], [str(path) for path in options.inputs])
    sketch.save(options.output)
    print(f"Wrote {options.output}: {sketch.count:,} vectors in {sketch.size:,} moments.")
