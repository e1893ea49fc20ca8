"""Denoising one file into another, in three steps that can overlap with those of other files."""

import logging
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from clsgd_lightning.compute.progress import file_progress, part_of
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import signal_of
from clsgd_lightning.formats.images import writing as image_writing
from clsgd_lightning.formats.images.lazy import Mapped, scratch_array
from clsgd_lightning.formats.images.picture import Picture
from clsgd_lightning.formats.images.reading import Page, open_pictures, planes_in
from clsgd_lightning.formats.images.retyping import holds, retyped
from clsgd_lightning.formats.provenance import stamp_result
from clsgd_lightning.formats.tables import reading as tables
from clsgd_lightning.formats.tables import writing as table_writing
from clsgd_lightning.formats.tables.frames import open_table
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.power_spectrum import BLOCK_SIDE
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.stacks import Summary, denoise_picture
from clsgd_lightning.restoration.options import Options
from clsgd_lightning.restoration.points import denoise_points
from clsgd_lightning.signals.layout import DATASETS

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """What is done to each file. Unless the prior was `chosen` by the user, sounds are denoised without it."""

    options: Options
    chosen: bool = False
    axes: str | None = None
    decimal: str | None = None
    header: bool | None = None


@dataclass(frozen=True)
class Sample:
    """For a report: the middle plane of an image, the first block of a sound, or all points."""

    before: np.ndarray
    after: np.ndarray
    noise: NoiseModel | str
    rate: int | None = None
    levels: np.ndarray | None = None  # of a sound's noise, in its first block


def warn_of(losses: list[str]) -> None:
    for loss in losses:
        log.warning("Warning: %s", loss)


class FileTask:
    """`load`, `denoise` and `save`, in that order and on any threads, and then `files.close`."""

    def __init__(self, source: Path, target: Path, request: Request) -> None:
        self.source, self.target, self.request = source, target, request
        self.options = request.options
        self.files = ExitStack()
        self.pictures: list[Picture] = []
        self.found = ""
        self.changed = True
        self.doubts: list[str] = []
        self.cancelled = False  # another thread sets it, to stop `save` at the next page
        self.sample: Callable[[], Sample]

    def load(self) -> None:
        self.signal = signal_for(self.source, self.options.prior)
        if self.request.chosen or self.signal != "audio":
            require_signal(self.source, self.signal, self.options.prior)
        if self.signal == "images":
            self.pictures = [picture.named(self.request.axes) for picture in open_pictures(self.source, self.files)]

    def denoise(self) -> None:
        options = self.options
        if options.dtype and self.signal != "images":
            warn_of([f"--dtype is for images, so {self.source} keeps its type."])
        {"images": self._images, "audio": self._sound, "points": self._points}[self.signal]()
        if options.strength and options.sigma != 0 and not self.changed and not self.doubts:
            advice = "If you see some, give --sigma." if options.sigma is None else "Check --sigma."
            self.doubts.append(f"no noise was found in {self.source}, so it is unchanged. {advice}")
        else:
            self.doubts = [f"{self.source}: {doubt}" for doubt in self.doubts]

    def save(self) -> None:
        if self.pictures:
            image_writing.write_image(self.target, self.pictures)
        stamp_result(self.target)

    def _unless_cancelled(self, values: np.ndarray) -> np.ndarray:
        if self.cancelled:
            raise UserError("It was cancelled.")
        return values

    def _denoised(self, originals: list[Picture], options: Options) -> tuple[list[Picture], Summary]:
        summary = Summary()
        sizes = [math.prod(picture.array.shape) for picture in originals]
        results = []
        with file_progress(self.source) as progress:
            for picture, size in zip(originals, sizes, strict=True):
                if options.sigma is None and _is_tiny(picture, originals):
                    shape = picture.array.shape
                    warn_of([f"{self.source}: an image of {shape} is too small to denoise, and is copied."])
                    results.append(picture)
                    continue
                dtype = options.dtype or picture.dtype
                out = scratch_array(picture.array.shape, dtype, picture.planes, self.target.parent, self.files)
                summary += denoise_picture(picture, options, part_of(progress, size / sum(sizes)), out)[1]
                results.append(replace(picture, array=Mapped(out, self._unless_cancelled, dtype)))
        return results, summary

    def _images(self) -> None:
        originals = self.pictures
        options = self.options
        losses = image_writing.check_format(self.target, originals)
        if options.dtype and not holds(self.target, options.dtype):
            raise UserError(f"{self.target} cannot hold {options.dtype}. Use .tif or .npy.")
        results, summary = self._denoised(originals, options)
        if summary.needs_floats:
            cause = "whole numbers would lose much of the result"
            if not holds(self.target, np.dtype(np.float32)):
                raise UserError(f"{self.target} is not written, since {cause}. Use .tif or .npy, which hold floats.")
            warn_of([f"{self.target} holds float32, since {cause}."])
            options = replace(options, dtype=np.dtype(np.float32))
            results, summary = self._denoised(originals, options)
        self.pictures = retyped(results, originals)
        warn_of(image_writing.check_format(self.target, self.pictures) if options.dtype else losses)
        self.found = str(summary)
        self.doubts = list(summary.doubts)
        self.changed = summary.unchanged < summary.planes
        if any(picture.alpha is not None for picture in originals):
            self.found += "; its alpha is left as it is"
        self.sample = lambda: Sample(_middle_plane(originals), _middle_plane(results), summary.model)

    def _sound(self) -> None:
        from clsgd_lightning.formats.sounds import reading as sounds  # images need not wait for these
        from clsgd_lightning.formats.sounds import writing as sound_writing
        from clsgd_lightning.restoration.audio.recordings import SoundDenoiser

        options = self.options
        if isinstance(options.noise, NoiseModel):
            raise UserError(f"A noise model is for images, and {self.source} is a sound.")
        with sounds.open_sound(self.source) as reader, file_progress(self.source) as progress:
            warn_of(sound_writing.check_format(self.target, reader.header))
            prior = options.prior if self.request.chosen else None
            denoiser = SoundDenoiser(reader.header.rate, prior, options.sigma, options.strength)
            pieces = denoiser.stream(reader.read, reader.length, progress)
            warn_of(sound_writing.write_sound(self.target, reader.header, pieces, reader.length))
        self.found = "; ".join(denoiser.found) or "no noise"
        self.changed = bool(denoiser.found)
        self.doubts = list(denoiser.doubts.values()) if options.strength else []

        def start_of(path: Path) -> np.ndarray:
            with sounds.open_sound(path) as reader:
                return reader.read(20 * reader.header.rate)

        self.sample = lambda: Sample(
            start_of(self.source), start_of(self.target), self.found, denoiser.rate, denoiser.levels
        )

    def _points(self) -> None:
        prior = self.options.prior
        request = self.request
        table_writing.check_format(self.target)
        table = open_table(self.source, request.decimal, request.header, gaps=True)
        table.select(prior.layout.columns, prior.layout.dimension)
        rows = tables.without_unlabelled_total(table.all_rows())
        whole = np.isfinite(rows).all(axis=1)
        if not whole.any():
            raise UserError(f"{self.source} has no row with a number in every column that the prior needs.")
        points = denoise_points(rows, prior, self.options.sigma, self.options.strength)
        warn_of(table_writing.write_like(self.target, table, points))
        self.sample = lambda: Sample(rows[whole], points[whole], "white noise")


def _is_tiny(picture: Picture, among: list[Picture]) -> bool:
    """Whether its noise cannot be estimated, while that of another picture in the file can."""

    def side(picture: Picture) -> int:
        return min(picture.length("Y"), picture.length("X"))

    return side(picture) < BLOCK_SIDE <= max(map(side, among))


def _middle_plane(pictures: list[Picture]) -> np.ndarray:
    places = planes_in(pictures)
    return Page.of(*places[len(places) // 2]).pixels


def signal_for(path: Path, prior: Prior) -> str:
    """An array is whatever the prior is for."""
    return "images" if path.suffix.lower() == ".npy" and prior.layout.signal == "images" else signal_of(path)


def require_signal(path: Path, signal: str, prior: Prior) -> None:
    if signal != prior.layout.signal:
        raise UserError(
            f"{path} holds {signal}, and the prior is for {prior.layout}. Pass --prior with one for {signal}; "
            f"`clsgd train dataset={DATASETS[signal]} dataset.path=…` learns it."
        )
