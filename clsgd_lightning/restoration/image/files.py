"""Images as users hold them: in arrays, and in files."""

import logging
import math
from dataclasses import replace

import numpy as np

from clsgd_lightning.compute.progress import file_progress, part_of
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.images import writing as image_writing
from clsgd_lightning.formats.images.lazy import Mapped, scratch_array
from clsgd_lightning.formats.images.picture import Picture, picture_of
from clsgd_lightning.formats.images.reading import Page, open_pictures, planes_in
from clsgd_lightning.formats.images.retyping import holds, retyped
from clsgd_lightning.formats.levels import require_pixels
from clsgd_lightning.noise.power_spectrum import BLOCK_SIDE
from clsgd_lightning.restoration.files import FileTask, FileWork, Sample, warn_of
from clsgd_lightning.restoration.image.stacks import Summary, denoise_picture
from clsgd_lightning.restoration.options import Options, Request

log = logging.getLogger(__name__)


def denoise_image(array: np.ndarray, mask: np.ndarray | None, request: Request) -> tuple[np.ndarray, list[str]]:
    picture = replace(picture_of(array, request.axes, request.channel_axis), mask=mask)
    require_pixels("The image", picture.length("Y") * picture.length("X"))
    result, summary = denoise_picture(picture, request.options, request.progress)
    if request.options.sigma is None:
        log.info("Found %s.", summary)
    doubts = list(summary.doubts)
    if summary.needs_floats:
        doubts.append("Rounding to whole numbers loses much of the result. Pass the image as floats.")
    return result, doubts


class ImageWork(FileWork):
    def __init__(self, task: FileTask) -> None:
        super().__init__(task)
        self.pictures = [picture.named(task.request.axes) for picture in open_pictures(task.source, task.files)]

    def save(self) -> None:
        image_writing.write_image(self.task.target, self.pictures)

    def _unless_cancelled(self, values: np.ndarray) -> np.ndarray:
        if self.task.cancelled:
            raise UserError("It was cancelled.")
        return values

    def _denoised(self, originals: list[Picture], options: Options) -> tuple[list[Picture], Summary]:
        task = self.task
        summary = Summary()
        sizes = [math.prod(picture.array.shape) for picture in originals]
        results = []
        with file_progress(task.source) as progress:
            for picture, size in zip(originals, sizes, strict=True):
                if options.sigma is None and _is_tiny(picture, originals):
                    shape = picture.array.shape
                    warn_of([f"{task.source}: an image of {shape} is too small to denoise, and is copied."])
                    results.append(picture)
                    continue
                dtype = options.dtype or picture.dtype
                out = scratch_array(picture.array.shape, dtype, picture.planes, task.target.parent, task.files)
                summary += denoise_picture(picture, options, part_of(progress, size / sum(sizes)), out)[1]
                results.append(replace(picture, array=Mapped(out, self._unless_cancelled, dtype)))
        return results, summary

    def denoise(self) -> None:
        task = self.task
        originals = self.pictures
        options = task.options
        losses = image_writing.check_format(task.target, originals)
        if options.dtype and not holds(task.target, options.dtype):
            raise UserError(f"{task.target} cannot hold {options.dtype}. Use .tif or .npy.")
        results, summary = self._denoised(originals, options)
        if summary.needs_floats:
            cause = "whole numbers would lose much of the result"
            if not holds(task.target, np.dtype(np.float32)):
                raise UserError(f"{task.target} is not written, since {cause}. Use .tif or .npy, which hold floats.")
            warn_of([f"{task.target} holds float32, since {cause}."])
            options = replace(options, dtype=np.dtype(np.float32))
            results, summary = self._denoised(originals, options)
        self.pictures = retyped(results, originals)
        warn_of(image_writing.check_format(task.target, self.pictures) if options.dtype else losses)
        task.found = str(summary)
        task.doubts = list(summary.doubts)
        task.changed = summary.unchanged < summary.planes
        if any(picture.alpha is not None for picture in originals):
            task.found += "; its alpha is left as it is"
        task.sample = lambda: Sample(middle_plane(originals), middle_plane(results), summary.model)


def _is_tiny(picture: Picture, among: list[Picture]) -> bool:
    """Whether its noise cannot be estimated, while that of another picture in the file can."""

    def side(picture: Picture) -> int:
        return min(picture.length("Y"), picture.length("X"))

    return side(picture) < BLOCK_SIDE <= max(map(side, among))


def middle_plane(pictures: list[Picture]) -> np.ndarray:
    places = planes_in([picture.part(np.abs) for picture in pictures])
    return Page.of(*places[len(places) // 2]).pixels
