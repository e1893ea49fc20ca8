"""`clsgd restore`."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from clsgd_lightning.cli.priors import prior_from, sigma_from
from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.files import refuse_overwriting
from clsgd_lightning.formats.folders import signal_of
from clsgd_lightning.formats.image_writing import check_format, write_image
from clsgd_lightning.formats.images import Page, open_pictures, planes_in, read_image
from clsgd_lightning.formats.levels import grey_planes
from clsgd_lightning.formats.provenance import require_replaceable, stamp_result
from clsgd_lightning.formats.tables import read_table
from clsgd_lightning.progress import file_progress
from clsgd_lightning.restoration.files import require_signal, signal_for, warn_of
from clsgd_lightning.restoration.grids import part_of
from clsgd_lightning.restoration.inverse import enlarged, operator_for, restore_pixels
from clsgd_lightning.restoration.noise_choice import checked_noise


def _read_plane(path: Path) -> np.ndarray:
    if not path.is_file():
        raise UserError(f"{path} does not exist. Check the path.")
    if signal_of(path) == "points":
        return read_table(path)[0]
    page = read_image(path)[0]
    return grey_planes(page.pixels, page.colour)[0]


def run(options: argparse.Namespace) -> None:
    (source,), sigma, prior = options.inputs, sigma_from(options), prior_from(options)
    if signal_for(source, prior) != "images":
        raise UserError(f"clsgd restore works on images, and {source} is not one.")
    require_signal(source, "images", prior)
    refuse_overwriting(
        [options.output],
        [Path(path) for path in (source, options.blur, options.mask, options.prior, options.noise) if path],
    )
    if not options.overwrite:
        require_replaceable([options.output])
    blur: np.ndarray | float | None = None
    if options.blur is not None:
        is_number = options.blur.lstrip("-").replace(".", "", 1).isdigit()
        blur = require_positive("--blur", options.blur) if is_number else _read_plane(Path(options.blur))
    mask = None if options.mask is None else _read_plane(options.mask)
    quality, noise, factor = (
        options.quality or prior.estimator.quality,
        checked_noise(options.noise, sigma),
        options.upscale,
    )
    with ExitStack() as files, file_progress(source) as progress:
        pictures = open_pictures(source, files)
        if factor:
            operator_for(Page.of(*planes_in(pictures)[0]).pixels, blur, mask, factor)  # before any memory is taken
            pictures = [picture.as_meant() for picture in pictures]  # their own metadata would state the old size
        warn_of(check_format(options.output, pictures))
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
        write_image(options.output, results)
    stamp_result(options.output)
    print(f"{source} -> {options.output}")
