"""`clsgd denoise`."""

import argparse
import os
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from clsgd_lightning.cli.console import log
from clsgd_lightning.cli.priors import prior_from, require_signal, sigma_from
from clsgd_lightning.errors import UserError
from clsgd_lightning.files import refuse_overwriting
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.progress import progress_bar
from clsgd_lightning.restoration.denoising import checked_strength, denoise_points, denoise_sound, require_image_prior
from clsgd_lightning.restoration.images import quality_named
from clsgd_lightning.restoration.noise_choice import checked_noise
from clsgd_lightning.restoration.patches import TILE, Progress
from clsgd_lightning.restoration.pixels import denoise_pixels
from clsgd_lightning.signals import image_writing, sound_files, tables
from clsgd_lightning.signals.folders import SUFFIXES, find_files, signal_of
from clsgd_lightning.signals.image_files import read_image


def plan_outputs(inputs: list[Path], output: str, signal: str) -> tuple[list[tuple[Path, Path]], list[str]]:
    """(input, output) pairs, and the inputs that cannot be found. Folders keep their structure."""
    target = Path(output)
    names_a_file = any(target.suffix.lower() in suffixes for suffixes in SUFFIXES.values())
    names_a_folder = target.is_dir() or output.endswith(("/", os.sep))
    if len(inputs) == 1 and not inputs[0].is_dir() and not names_a_folder:
        return [(find_files(inputs[0], ())[0], target)], []
    if not names_a_folder and (names_a_file or target.exists()):
        raise UserError(f"Several inputs need a folder as -o, and {target} names a file.")
    sources: list[tuple[Path, Path]] = []
    failures = []
    for root in dict.fromkeys(inputs):
        try:
            files = find_files(root, SUFFIXES[signal])
        except UserError as error:
            failures.append(str(error))
            continue
        if not root.is_dir():
            sources.append((root, Path(root.name)))
            continue
        if target.resolve() != root.resolve() and target.resolve().is_relative_to(root.resolve()):
            files = [file for file in files if not file.resolve().is_relative_to(target.resolve())]  # earlier outputs
        prefix = Path(root.resolve().name if len(inputs) > 1 else "")
        sources += [(file, prefix / file.relative_to(root)) for file in files]

    def key(name: Path) -> str:  # some disks ignore case and Unicode forms
        return unicodedata.normalize("NFC", str(name)).casefold()

    wanted, taken, pairs = Counter(key(name) for _, name in sources), set(), []
    for source, name in sources:
        unique, number = name, 1
        while key(unique) in taken or (unique != name and wanted[key(unique)]):
            number += 1
            unique = name.with_stem(f"{name.stem}-{number}")
        taken.add(key(unique))
        pairs.append((source, target / unique))
    return pairs, failures


@contextmanager
def file_progress(path: Path, total: float = 1) -> Iterator[Progress]:
    """A bar that appears only if the file takes a while."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with progress_bar(path.name, total, delay=1, leave=False, bar_format=layout) as bar:
        yield lambda share: bar.update(min(share, total - bar.n))


@dataclass(frozen=True)
class Request:
    """What is done to each file."""

    prior: Prior
    sigma: float | None
    noise: NoiseModel | str
    strength: float
    options: argparse.Namespace


def _denoise_file(source: Path, target: Path, request: Request) -> tuple[np.ndarray, np.ndarray, NoiseModel | None]:
    """Before, after and the noise; of a stack, the middle page."""
    prior, sigma, strength, options = request.prior, request.sigma, request.strength, request.options
    require_signal(source, signal := signal_of(source), prior)
    if signal == "points":
        tables.check_format(target)
        rows, names = tables.read_table(source, options.decimal, options.header)
        tables.write_table(target, points := denoise_points(rows, prior, sigma, strength), names)
        return rows, points, None
    if signal == "audio":
        sound = sound_files.read_sound(source)
        for loss in sound_files.check_format(target, sound):
            log.warning("Warning: %s", loss)
        require_rate(source, sound.rate, prior)
        with file_progress(source) as progress:
            samples = denoise_sound(sound.samples, prior, sigma, progress, strength)
        sound_files.write_sound(target, replace(sound, samples=samples))
        return sound.samples, samples, None
    pages, quality = read_image(source), quality_named(options.quality or prior.estimator.quality)
    for loss in image_writing.check_format(target, pages):
        log.warning("Warning: %s", loss)
    before, models = pages[len(pages) // 2].pixels, []
    with file_progress(source, len(pages)) as progress:
        for index, page in enumerate(pages):
            colour = page.colour != "channels"
            pixels, model = denoise_pixels(
                page.pixels, prior, sigma, quality, colour, TILE, progress, request.noise, strength
            )
            pages[index] = page.with_pixels(pixels)
            models.append(model)
    image_writing.write_image(target, pages)
    if sigma is None:
        log.info("%s: %s", source, models[len(pages) // 2])
    return before, pages[len(pages) // 2].pixels, models[len(pages) // 2]


def require_rate(path: Path, rate: int, prior: Prior) -> None:
    if rate != prior.layout.rate:
        raise UserError(
            f"{path} is sampled at {rate} Hz, and the prior at {prior.layout.rate} Hz. "
            f"Resample it, or train a prior with dataset.rate={rate}."
        )


def run(options: argparse.Namespace) -> None:
    sigma, prior = sigma_from(options), prior_from(options)
    pairs, failures = plan_outputs(options.inputs, options.output, prior.layout.signal)
    request = Request(prior, sigma, checked_noise(options.noise, sigma), checked_strength(options.strength), options)
    require_image_prior(prior, request.noise)
    refuse_overwriting(
        [target for _, target in pairs] + [options.report] * bool(options.report),
        [source for source, _ in pairs] + [Path(path) for path in (options.prior, options.noise) if path],
    )
    report = None
    if options.report:
        from clsgd_lightning.reporting.denoising import DenoisingReport  # Matplotlib is slow to import

        report = DenoisingReport(options.report, prior.layout)
    total = len(pairs) + len(failures)
    for source, target in pairs:
        try:
            before, after, model = _denoise_file(source, target, request)
        except (UserError, MemoryError) as error:
            cause = str(error) if isinstance(error, UserError) else "There is not enough memory for it."
            failures.append(cause if str(source) in cause else f"{source}: {cause}")
        else:
            if request.strength and sigma is None and np.array_equal(before, after, equal_nan=True):
                log.warning(
                    "Warning: no noise was found in %s, so it is unchanged. If you see some, give --sigma.", source
                )
            print(f"{source} -> {target}", flush=True)
            if report:
                report.add(str(source), before, after, model)
    if report:
        report.write(failures)
        print(f"Report: {options.report}")
    if failures:
        raise UserError(
            failures[0] if total == 1 else "\n  ".join([f"{len(failures)} of {total} inputs failed:", *failures])
        )
