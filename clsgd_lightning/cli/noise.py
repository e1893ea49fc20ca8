"""`clsgd noise`."""

import argparse

from clsgd_lightning.errors import UserError
from clsgd_lightning.files import refuse_overwriting
from clsgd_lightning.formats.folders import IMAGE_SUFFIXES, find_files
from clsgd_lightning.formats.images import read_image
from clsgd_lightning.noise.pooled import MOST_IMAGES, evenly, pooled_noise


def run(options: argparse.Namespace) -> None:
    files = [file for root in options.inputs for file in find_files(root, IMAGE_SUFFIXES)]
    if options.output:
        refuse_overwriting([options.output], files)
        if options.output.suffix.lower() != ".json":
            raise UserError(f"-o must name a .json file, not {options.output}.")
    first, *others = evenly(files)
    pages_each = MOST_IMAGES // (1 + len(others))
    pages = evenly(read_image(first), pages_each)
    pixels = (
        page.pixels
        for file in (first, *others)
        for page in (pages if file is first else evenly(read_image(file), pages_each))
    )
    model = pooled_noise(pixels, len(pages) * (1 + len(others)), pages[0].colour != "channels")
    print(model)
    if options.output:
        model.save(options.output)
        print(f"Wrote {options.output}. Use it with: clsgd denoise --noise {options.output}")
