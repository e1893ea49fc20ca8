"""`clsgd noise`."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import refuse_overwriting
from clsgd_lightning.formats.folders import IMAGE_SUFFIXES, find_files
from clsgd_lightning.formats.images.picture import Picture
from clsgd_lightning.formats.images.reading import open_pictures, planes_in
from clsgd_lightning.formats.provenance import require_same_kind
from clsgd_lightning.noise.collection import MOST_IMAGES, evenly, sample_planes, shared_noise


def run(arguments: argparse.Namespace) -> None:
    files = [file for root in arguments.inputs for file in find_files(root, IMAGE_SUFFIXES)]
    if arguments.output:
        refuse_overwriting([arguments.output], files)
        if arguments.output.suffix.lower() != ".json":
            raise UserError(f"-o must name a .json file, not {arguments.output}.")
        require_same_kind(arguments.output, "a noise file", b'"format": "noise"')
    chosen = evenly(files)
    share = MOST_IMAGES // len(chosen)

    def each_file() -> Iterator[list[Picture]]:
        for file in chosen:
            with ExitStack() as opened:
                yield [picture.named(arguments.axes) for picture in open_pictures(file, opened)]

    opening = each_file()
    first = next(opening)
    planes = (page.pixels for pictures in chain([first], opening) for page in sample_planes(pictures, share))
    model = shared_noise(planes, min(share, len(planes_in(first))) * len(chosen), first[0].may_be_colour)
    print(model)
    if arguments.output:
        model.save(arguments.output)
        print(f"Wrote {arguments.output}. Use it with: clsgd denoise --noise {arguments.output}")
