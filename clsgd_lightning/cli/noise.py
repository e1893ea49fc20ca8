"""`clsgd noise`."""

import argparse
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.files import refuse_overwriting
from clsgd_lightning.formats.folders import IMAGE_SUFFIXES, find_files
from clsgd_lightning.formats.images import open_pictures
from clsgd_lightning.noise.pooled import MOST_IMAGES, evenly, pooled_noise, sample_planes


def run(options: argparse.Namespace) -> None:
    files = [file for root in options.inputs for file in find_files(root, IMAGE_SUFFIXES)]
    if options.output:
        refuse_overwriting([options.output], files)
        if options.output.suffix.lower() != ".json":
            raise UserError(f"-o must name a .json file, not {options.output}.")
    chosen, colours = evenly(files), []

    def pages(file: Path) -> list[np.ndarray]:
        with ExitStack() as opened:
            pictures = [picture.named(options.axes) for picture in open_pictures(file, opened)]
            colours.append(pictures[0].may_be_colour)
            return [page.pixels for page in sample_planes(pictures, min(8, MOST_IMAGES // len(chosen)))]

    first = pages(chosen[0])
    model = pooled_noise(
        chain(first, chain.from_iterable(map(pages, chosen[1:]))), len(first) * len(chosen), colours[0]
    )
    print(model)
    if options.output:
        model.save(options.output)
        print(f"Wrote {options.output}. Use it with: clsgd denoise --noise {options.output}")
