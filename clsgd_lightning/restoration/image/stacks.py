"""Denoising a picture with any axes, a few slices at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from clsgd_lightning.compute.threads import one_at_a_time, serial_torch
from clsgd_lightning.formats.images.picture import Frames, Picture
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.slice_correlation import correlated_runs
from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.restoration.image.channels import denoise_pixels
from clsgd_lightning.restoration.options import Options

_MOST_SLICES, _FEWEST_SLICES = 24, 4
_VOXELS_IN_A_BLOCK = 48_000_000


@dataclass
class Summary:
    """Counts of planes, and the noise of the largest block."""

    planes: int = 0
    together: int = 0
    unchanged: int = 0
    model: NoiseModel = field(default_factory=lambda: NoiseModel.white(0.0))
    _weight: tuple[bool, int] = (False, 0)

    def note(self, before: np.ndarray, after: np.ndarray, model: NoiseModel, together: bool) -> None:
        self.planes += len(before)
        self.together += len(before) * together
        self.unchanged += sum(
            np.array_equal(old, new, equal_nan=old.dtype.kind == "f") for old, new in zip(before, after, strict=True)
        )
        if (weight := (not model.is_noiseless, before.size)) > self._weight:
            self.model, self._weight = model, weight

    def __str__(self) -> str:
        if self.planes == 1:
            return str(self.model)
        unchanged = f"; {self.unchanged} are unchanged" * bool(self.unchanged)
        return f"{self.model}; {self.together} of {self.planes} planes are denoised with their neighbours{unchanged}"


def runs_of(frames: Frames) -> Iterator[range]:
    if len(frames) == 1:
        return iter([range(1)])
    channels = frames.picture.data_channels
    return correlated_runs(frames.read(index, index + 1)[0][..., channels] for index in range(len(frames)))


def _blocks(run: range, voxels_in_a_slice: int) -> Iterator[tuple[range, range]]:
    """The slices to read, and those of them to keep. The others only lend their evidence."""
    most = int(np.clip(_VOXELS_IN_A_BLOCK // voxels_in_a_slice, _FEWEST_SLICES, _MOST_SLICES))
    margin = 2 if most > 12 else 1
    count = 1 if len(run) <= most else math.ceil(len(run) / (most - 2 * margin))
    for start, stop in pairwise(run.start + len(run) * index // count for index in range(count + 1)):
        yield range(max(run.start, start - margin), min(run.stop, stop + margin)), range(start, stop)


def _denoised_block(
    frames: Frames, start: int, block: np.ndarray, options: Options, progress: Progress | None
) -> tuple[np.ndarray, NoiseModel]:
    """Frames (Z, H, W, C), with their alpha and their missing pixels left as they are."""
    picture, missing = frames.picture, frames.missing(start, block)
    if picture.alpha is None:
        return denoise_pixels(block, options, picture.may_be_colour, picture.no_data, progress, missing)
    colours, alpha = block[..., picture.data_channels], block[..., picture.alpha, None]
    missing = np.zeros(colours.shape, bool) if missing is None else missing[..., picture.data_channels]
    # Premultiplied colours are 0 where alpha is, and never above it. Few files say so, but the pixels show it.
    transparent = np.broadcast_to(alpha == 0, colours.shape)
    if picture.premultiplied or not colours[transparent].any():
        missing = missing | transparent
    result, model = denoise_pixels(colours, options, picture.may_be_colour, picture.no_data, progress, missing)
    if (colours <= alpha).all() and (picture.premultiplied or np.ptp(alpha) > 0):
        np.minimum(result, alpha, out=result)
    return np.insert(result, picture.alpha, alpha[..., 0], axis=3), model


@serial_torch()
def denoise_picture(picture: Picture, out: Any, options: Options, progress: Progress | None, summary: Summary) -> None:
    """Fills `out`, an array like the picture's. Runs of like slices are denoised in three dimensions."""
    voxels_in_a_slice = math.prod(map(picture.length, "YXC"))
    progress = progress and one_at_a_time(progress)
    for frames in picture.sequences():
        for read, kept in (block for run in runs_of(frames) for block in _blocks(run, voxels_in_a_slice)):
            before, own = frames.read(read.start, read.stop), slice(kept.start - read.start, kept.stop - read.start)
            share = part_of(progress, len(kept) / picture.planes)
            after, model = _denoised_block(frames, read.start, before, options, share)
            frames.write(out, kept.start, after[own])
            summary.note(before[own], after[own], model, len(read) > 1)
