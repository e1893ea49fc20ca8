"""`clsgd restore`."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from clsgd_lightning.cli.priors import prior_from, sigma_from
from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.files import refuse_overwriting
from clsgd_lightning.formats.folders import signal_of
from clsgd_lightning.formats.image_writing import check_format, write_image
from clsgd_lightning.formats.images import read_image
from clsgd_lightning.formats.levels import grey_planes
from clsgd_lightning.formats.tables import read_table
from clsgd_lightning.progress import file_progress
from clsgd_lightning.restoration.files import require_signal
from clsgd_lightning.restoration.inverse import enlarged, operator_for, restore_pixels
from clsgd_lightning.restoration.noise_choice import checked_noise
from clsgd_lightning.runs.console import log


def _read_plane(path: Path) -> np.ndarray:
    if not path.is_file():
        raise UserError(f"{path} does not exist. Check the path.")
    if signal_of(path) == "points":
        return read_table(path)[0]
    page = read_image(path)[0]
    return grey_planes(page.pixels, page.colour)[0]


def run(options: argparse.Namespace) -> None:
    (source,), sigma, prior = options.inputs, sigma_from(options), prior_from(options)
    if signal_of(source) != "images":
        raise UserError(f"clsgd restore works on images, and {source} is not one.")
    require_signal(source, "images", prior)
    refuse_overwriting(
        [options.output],
        [Path(path) for path in (source, options.blur, options.mask, options.prior, options.noise) if path],
    )
    blur: np.ndarray | float | None = None
    if options.blur is not None:
        is_number = options.blur.lstrip("-").replace(".", "", 1).isdigit()
        blur = require_positive("--blur", options.blur) if is_number else _read_plane(Path(options.blur))
    mask = None if options.mask is None else _read_plane(options.mask)
    pages, quality = read_image(source), options.quality or prior.estimator.quality
    for loss in check_format(options.output, pages):
        log.warning("Warning: %s", loss)
    noise = checked_noise(options.noise, sigma)
    operators = [operator_for(page.pixels, blur, mask, options.upscale) for page in pages]
    with file_progress(source, len(pages)) as progress:
        for index, (page, operator) in enumerate(zip(pages, operators, strict=True)):
            pixels = restore_pixels(
                page.pixels, operator, prior, sigma, quality, page.colour != "channels", progress, noise
            )
            alpha = None if page.alpha is None else enlarged(page.alpha, options.upscale or 1)
            # A description such as ImageJ's states the old size.
            options_kept = {
                key: value for key, value in page.tiff_options.items() if key != "description" or not options.upscale
            }
            pages[index] = replace(page, pixels=pixels, alpha=alpha, tiff_options=options_kept)
    write_image(options.output, pages)
    print(f"{source} -> {options.output}")
