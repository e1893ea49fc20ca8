"""Denoising a picture with any axes, a few slices at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.compute.spans import Span, even_cuts, overlapping_spans
from clsgd_lightning.compute.threads import one_at_a_time, serial_torch
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.images.picture import Frames, Picture
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.slice_correlation import correlated_runs
from clsgd_lightning.restoration.image.diagnosis import Diagnosis, denoise_pixels
from clsgd_lightning.restoration.options import Options

# Deeper blocks waste less on their margins, and take more memory.
_MOST_SLICES = 24
_FEWEST_SLICES = 4
_VOXELS_IN_A_BLOCK = 48_000_000


@dataclass(frozen=True)
class Summary:
    """Counts of planes, and the noise of the largest noisy block, which has `pixels` pixels."""

    planes: int = 0
    together: int = 0
    unchanged: int = 0
    model: NoiseModel = field(default_factory=lambda: NoiseModel.white(0.0))
    pixels: int = 0
    findings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    lost_to_rounding: int = 0

    @classmethod
    def of(cls, before: np.ndarray, after: np.ndarray, diagnosis: Diagnosis, together: bool) -> "Summary":
        has_nan = before.dtype.kind == "f"
        unchanged = sum(np.array_equal(old, new, equal_nan=has_nan) for old, new in zip(before, after, strict=True))
        counts = len(before), len(before) if together else 0, unchanged
        lost = len(before) if diagnosis.is_lost_to_rounding else 0
        return cls(*counts, diagnosis.model, before.size, diagnosis.findings, diagnosis.doubts, lost)

    def __add__(self, other: "Summary") -> "Summary":
        largest = max(self, other, key=lambda summary: (not summary.model.is_noiseless, summary.pixels))
        return replace(
            largest,
            planes=self.planes + other.planes,
            together=self.together + other.together,
            unchanged=self.unchanged + other.unchanged,
            findings=self.findings or other.findings,
            doubts=tuple(dict.fromkeys(self.doubts + other.doubts)),
            lost_to_rounding=self.lost_to_rounding + other.lost_to_rounding,
        )

    @property
    def needs_floats(self) -> bool:
        """A few dark frames do not decide for a whole stack."""
        return 3 * self.lost_to_rounding > self.planes

    def __str__(self) -> str:
        text = "; ".join([str(self.model), *self.findings])
        if self.planes > 1:
            text += f"; {self.together} of {self.planes} planes are denoised with their neighbours"
            if self.unchanged:
                text += f"; {self.unchanged} are unchanged"
        return text


def runs_of(frames: Frames) -> Iterator[range]:
    if len(frames) == 1:
        return iter([range(1)])
    channels = frames.picture.data_channels
    return correlated_runs(frames.read(index, index + 1)[0][..., channels] for index in range(len(frames)))


def _blocks(run: range, voxels_in_a_slice: int) -> list[Span]:
    """Returns the blocks of slices. Those in a block's margins only lend their evidence."""
    most = int(np.clip(_VOXELS_IN_A_BLOCK // voxels_in_a_slice, _FEWEST_SLICES, _MOST_SLICES))
    margin = 2 if most > 12 else 1
    count = 1 if len(run) <= most else math.ceil(len(run) / (most - 2 * margin))
    return overlapping_spans([run.start + cut for cut in even_cuts(len(run), count)], margin)


def _denoised_block(
    frames: Frames, start: int, block: np.ndarray, options: Options, progress: Progress | None
) -> tuple[np.ndarray, Diagnosis]:
    """Frames (Z, H, W, C), with their alpha and their missing pixels left as they are."""
    picture = frames.picture
    missing = frames.missing(start, block)
    if picture.alpha is None:
        return denoise_pixels(block, options, picture.may_be_colour, picture.no_data, progress, missing)
    colours = block[..., picture.data_channels]
    alpha = block[..., picture.alpha, None]
    missing = np.zeros(colours.shape, bool) if missing is None else missing[..., picture.data_channels]
    # Premultiplied colours are 0 where alpha is, and never above it. Few files say so, but the pixels show it.
    transparent = np.broadcast_to(alpha == 0, colours.shape)
    if picture.premultiplied or not colours[transparent].any():
        missing = missing | transparent
    result, diagnosis = denoise_pixels(colours, options, picture.may_be_colour, picture.no_data, progress, missing)
    if (colours <= alpha).all() and (picture.premultiplied or np.ptp(alpha) > 0):
        np.minimum(result, alpha, out=result)
    return np.insert(result, picture.alpha, alpha[..., 0], axis=3), diagnosis


@serial_torch()
def denoise_picture(
    picture: Picture, options: Options, progress: Progress | None = None, out: Any = None
) -> tuple[Any, Summary]:
    """The denoised array, which is `out` if one is given. Correlated slices are denoised in three dimensions."""
    if out is None:
        out = np.empty(picture.array.shape, options.dtype or picture.dtype)
    if picture.dtype.kind == "c":
        if options.dtype:
            raise UserError(f"It is complex, and {options.dtype} would lose its imaginary part. Leave --dtype out.")
        half = part_of(progress, 0.5)
        (real, first), (imaginary, second) = (
            denoise_picture(picture.part(x), options, half) for x in (np.real, np.imag)
        )
        out[...] = real + 1j * imaginary
        return out, replace(first + second, planes=first.planes, unchanged=min(first.unchanged, second.unchanged))
    summary = Summary()
    voxels_in_a_slice = math.prod(map(picture.length, "YXC"))
    progress = progress and one_at_a_time(progress)
    for frames in picture.sequences():
        blocks = (block for run in runs_of(frames) for block in _blocks(run, voxels_in_a_slice))
        for kept, wide, inner in blocks:
            before = frames.read(wide.start, wide.stop)
            share = part_of(progress, (kept.stop - kept.start) / picture.planes)
            after, diagnosis = _denoised_block(frames, wide.start, before, options, share)
            frames.write(out, kept.start, after[inner])
            summary += Summary.of(before[inner], after[inner], diagnosis, together=len(before) > 1)
    return out, summary
