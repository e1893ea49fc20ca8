"""`clsgd noise`."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain

from clsgd_lightning.errors import UserError
from clsgd_lightning.files import refuse_overwriting
from clsgd_lightning.formats.folders import IMAGE_SUFFIXES, find_files
from clsgd_lightning.formats.images import open_pictures, planes_in
from clsgd_lightning.formats.picture import Picture
from clsgd_lightning.formats.provenance import require_same_kind
from clsgd_lightning.noise.pooled import MOST_IMAGES, evenly, pooled_noise, sample_planes


def run(options: argparse.Namespace) -> None:
    files = [file for root in options.inputs for file in find_files(root, IMAGE_SUFFIXES)]
    if options.output:
        refuse_overwriting([options.output], files)
        if options.output.suffix.lower() != ".json":
            raise UserError(f"-o must name a .json file, not {options.output}.")
        require_same_kind(options.output, "a noise file", b'"format": "noise"')
    chosen = evenly(files)
    share = MOST_IMAGES // len(chosen)

    def each_file() -> Iterator[list[Picture]]:
        for file in chosen:
            with ExitStack() as opened:
                yield [picture.named(options.axes) for picture in open_pictures(file, opened)]

    first = next(opening := each_file())
    planes = (page.pixels for pictures in chain([first], opening) for page in sample_planes(pictures, share))
    model = pooled_noise(planes, min(share, len(planes_in(first))) * len(chosen), first[0].may_be_colour)
    print(model)
    if options.output:
        model.save(options.output)
        print(f"Wrote {options.output}. Use it with: clsgd denoise --noise {options.output}")
