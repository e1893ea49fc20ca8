"""`clsgd restore`."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from clsgd_lightning.cli.priors import prior_from, sigma_from
from clsgd_lightning.compute.progress import file_progress
from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.formats.atomic import refuse_overwriting
from clsgd_lightning.formats.folders import signal_of
from clsgd_lightning.formats.images.reading import Page, open_pictures, planes_in, read_image
from clsgd_lightning.formats.images.writing import check_format, write_image
from clsgd_lightning.formats.levels import grey_planes
from clsgd_lightning.formats.provenance import require_replaceable, stamp_result
from clsgd_lightning.formats.tables.reading import read_table
from clsgd_lightning.restoration.files import require_signal, signal_for, warn_of
from clsgd_lightning.compute.progress import part_of
from clsgd_lightning.restoration.inverse.images import enlarged, operator_for, restore_pixels
from clsgd_lightning.restoration.noise_choice import checked_noise


def _read_plane(path: Path) -> np.ndarray:
    if not path.is_file():
        raise UserError(f"{path} does not exist. Check the path.")
    if signal_of(path) == "points":
        return read_table(path)[0]
    page = read_image(path)[0]
    return grey_planes(page.pixels, page.colour)[0]


def run(arguments: argparse.Namespace) -> None:
    (source,), sigma, prior = arguments.inputs, sigma_from(arguments), prior_from(arguments)
    if signal_for(source, prior) != "images":
        raise UserError(f"clsgd restore works on images, and {source} is not one.")
    require_signal(source, "images", prior)
    refuse_overwriting(
        [arguments.output],
        [Path(path) for path in (source, arguments.blur, arguments.mask, arguments.prior, arguments.noise) if path],
    )
    if not arguments.overwrite:
        require_replaceable([arguments.output])
    blur: np.ndarray | float | None = None
    if arguments.blur is not None:
        is_number = arguments.blur.lstrip("-").replace(".", "", 1).isdigit()
        blur = require_positive("--blur", arguments.blur) if is_number else _read_plane(Path(arguments.blur))
    mask = None if arguments.mask is None else _read_plane(arguments.mask)
    quality, noise, factor = (
        arguments.quality or prior.estimator.quality,
        checked_noise(arguments.noise, sigma),
        arguments.upscale,
    )
    with ExitStack() as files, file_progress(source) as progress:
        pictures = open_pictures(source, files)
        if factor:
            operator_for(Page.of(*planes_in(pictures)[0]).pixels, blur, mask, factor)  # before any memory is taken
            pictures = [picture.as_meant() for picture in pictures]  # their own metadata would state the old size
        warn_of(check_format(arguments.output, pictures))
        share, results = part_of(progress, 1 / len(planes_in(pictures))), []
        for picture in pictures:
            sides = zip(picture.axes, picture.array.shape, strict=True)
            out = np.empty(
                [length * (factor or 1) if letter in "YX" else length for letter, length in sides], picture.dtype
            )
            for frames, index in planes_in([picture]):
                stored = frames.read(index, index + 1)[0]
                samples, pixels = enlarged(stored, factor or 1), stored.take(picture.data_channels, axis=2)
                operator = operator_for(pixels, blur, mask, factor)
                missing = frames.missing(index, stored[None])
                missing = None if missing is None else missing[0][..., picture.data_channels]
                samples[..., picture.data_channels] = restore_pixels(
                    pixels, operator, prior, sigma, quality, picture.may_be_colour, share, noise, missing
                )
                frames.write(out, index, samples[None])
            results.append(replace(picture, array=out))
        write_image(arguments.output, results)
    stamp_result(arguments.output)
    print(f"{source} -> {arguments.output}")
