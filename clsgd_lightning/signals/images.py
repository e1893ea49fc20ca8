"""A folder of images as a stream of patches."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from clsgd_lightning.arrays import image_channels
from clsgd_lightning.dct import patch_basis, patch_symmetries
from clsgd_lightning.errors import UserError, require_count
from clsgd_lightning.formats.folders import IMAGE_SUFFIXES, find_files
from clsgd_lightning.formats.images import Page, read_image
from clsgd_lightning.formats.levels import exposure_gain, grey_planes
from clsgd_lightning.noise.held import contrast_of, without_wild_pixels
from clsgd_lightning.noise.pooled import evenly, with_white_noise
from clsgd_lightning.noise.transform import filled
from clsgd_lightning.noise.windows import halved
from clsgd_lightning.ranks import map_over_ranks
from clsgd_lightning.signals.dataset import (
    Dataset,
    Example,
    Split,
    Survey,
    arrays_in,
    digest,
    hold_out_files,
    parse_noise_setting,
    sample_positions,
    seeded,
    typical_noise,
)
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.photographs import bundled_photographs

Source = Path | np.ndarray
_HELD_OUT_FILES = 4
_HELD_OUT_SIDE = 512


def _pages(source: Source) -> list[Page]:
    if isinstance(source, Path):
        return read_image(source)
    pixels, colours = image_channels(source, -1)
    return [Page(pixels[..., :colours], colour="RGB" if colours == 3 else "grey")]


def _name(source: Source) -> str:
    return source.name if isinstance(source, Path) else f"an image of {source.shape[1]}×{source.shape[0]}"


def read_planes(path: Source) -> tuple[list[np.ndarray], float]:
    """A file's grey planes (H, W) with a contrast of about 1, and the gain that took. Wild pixels become NaN."""
    pages = _pages(path)
    planes = [plane for page in pages for plane in grey_planes(page.pixels, page.colour)]
    if pages[0].pixels.dtype == np.uint8:
        return planes, 1.0
    planes = [without_wild_pixels(plane) for plane in planes]
    gain = exposure_gain(max(map(contrast_of, planes)))
    return [plane * gain for plane in planes], gain


def central_crop(image: np.ndarray, side: int) -> np.ndarray:
    top, left = (max(0, (length - side) // 2) for length in image.shape[:2])
    return image[top : top + side, left : left + side].copy()


def image_examples(paths: Sequence[Source], side: int | None = None) -> list[Example]:
    """Each file's first grey plane, or its central `side` × `side` pixels."""
    examples = []
    for path in paths:
        plane = read_planes(path)[0][0].astype(np.float32)
        plane = filled(plane, np.isfinite(plane))
        examples.append(Example(_name(path), central_crop(plane, side) if side else plane))
    return examples


def _patches(plane: np.ndarray, size: int, keep: float, bases: Tensor, rng: np.random.Generator) -> Iterator[Tensor]:
    windows = sliding_window_view(plane, (size, size))
    for positions in sample_positions(windows.shape[0] * windows.shape[1], keep, rng):
        patches = windows[np.divmod(rng.permutation(positions), windows.shape[1])].reshape(len(positions), -1)
        if len(patches := patches[np.isfinite(patches).all(axis=1)]):
            centred = torch.from_numpy(patches - patches.mean(axis=1, keepdims=True)).float()
            groups = zip(centred.tensor_split(len(bases)), bases[rng.permutation(len(bases))], strict=True)
            yield torch.cat([group @ basis.T for group, basis in groups])


class ImageDataset(Dataset):
    """Grey patches of the images under `path`, or of scikit-image's photographs without one.

    patches: about how many to sketch, spread evenly over the images; None takes them all.
    data: images in memory, in place of `path`: one, a stack or a sequence; or a list of Paths.
    scales: take as many patches from the images at half size, at a quarter, and so on, as the denoiser meets them.
    symmetric: flip and turn each patch at random.
    hold_out: keep up to eight files (a fifth at most) out of the sketch, to validate and test on.
    """

    def __init__(
        self,
        path: str | Path | None = None,
        patch_size: int | str = 7,
        patches: int | None = 1_000_000,
        symmetric: bool = True,
        validation_path: str | Path | None = None,
        test_path: str | Path | None = None,
        hold_out: bool = False,
        noise_sigma: float | str = 0.0,
        data: Any = None,
        scales: int = 1,
    ) -> None:
        self.scales = require_count("dataset.scales", scales, 1, 6)
        patch_size = 7 if patch_size == "auto" else patch_size  # only a run has the means to choose
        self.layout = Layout("patches", require_count("dataset.patch_size", patch_size, 2, 32))
        self.patches = None if patches is None else require_count("dataset.patches", patches)
        self.symmetric = symmetric
        self.noise_sigma = parse_noise_setting(noise_sigma)
        self.path = path if data is None else "a list"
        self.given = {"validation": validation_path, "test": test_path}
        self.files: list[Source] = []
        if isinstance(data, list) and data and all(isinstance(item, Path) for item in data):
            self.files += data
        elif data is not None:
            self.files += arrays_in(data, lambda x: x.ndim == 2 or (x.ndim == 3 and x.shape[2] <= 4))
        else:
            self.files += bundled_photographs("sketch") if path is None else find_files(path, IMAGE_SUFFIXES)
        # Noisy images cannot stand for the truth, so none is held out.
        held = min(_HELD_OUT_FILES, len(self.files) // 10) if hold_out and not self.noise_sigma else 0
        self.files, self.held_out = hold_out_files(self.files, held)

    def describe(self) -> str:
        source = "that ship with scikit-image" if self.path is None else f"from {Path(str(self.path)).name}"
        return f"{len(self.files)} images {source}"

    def _inspect(self, path: Source) -> tuple[str, int]:
        size, name = self.layout.size, path if isinstance(path, Path) else "An image"
        planes, gain = read_planes(path)
        for height, width in (plane.shape for plane in planes):
            if min(height, width) < size:
                raise UserError(
                    f"{name} is {width}×{height}, smaller than a {size}×{size} patch. "
                    "Remove it, or lower dataset.patch_size."
                )
        return digest(*planes, gain, *[self.scales] * (self.scales > 1)), sum((p.shape[0] - size + 1) * (p.shape[1] - size + 1) for p in planes)

    def survey(self) -> Survey:
        parts, counts = zip(*map_over_ranks(self._inspect, self.files), strict=True)
        for path in self.held_out["validation"] + self.held_out["test"]:
            self._inspect(path)
        keep = min(1.0, self.patches / self.scales / sum(counts)) if self.patches else 1.0
        return Survey(self.layout, parts, sum(counts), keep, self.symmetric)

    def read(self, part: int, survey: Survey, seed: int) -> Iterator[Tensor]:
        size = survey.layout.size
        bases = patch_symmetries(size)[: 8 if survey.symmetric else 1] @ patch_basis(size)
        rng = seeded(survey.parts[part], seed)
        planes, gain = read_planes(self.files[part])
        for plane in planes:
            if survey.noise_sigma:  # to one level, by the plane's own noise: a sketch must not depend on its neighbours
                plane, own = self._evened(self.files[part], plane, gain)
                if not own or min(plane.shape) < size:
                    continue
                plane = plane * np.float32(survey.noise_sigma / own)
            for scale in range(self.scales):
                if min(plane.shape) >= size:
                    yield from _patches(plane, size, min(1.0, survey.keep * 4**scale), bases, rng)
                plane = halved(plane) * (2 if survey.noise_sigma else 1)  # which keeps the level of the noise

    def _evened(self, source: Source, plane: np.ndarray, gain: float) -> tuple[np.ndarray, float]:
        """The plane with white noise of one level, and that level."""
        if isinstance(self.noise_sigma, str):
            return with_white_noise(plane)
        return plane, self.noise_sigma * _luminance_noise(source) * gain

    def _first_plane(self, source: Source) -> tuple[np.ndarray, float]:
        planes, gain = read_planes(source)
        return self._evened(source, planes[0], gain)

    def noise_level(self, survey: Survey | None = None) -> float:
        return typical_noise(self.files, lambda source: self._first_plane(source)[1]) if self.noise_sigma else 0.0

    def noisy_examples(self) -> tuple[list[np.ndarray], float]:
        if not self.noise_sigma or self.given["validation"] is not None:
            return [], 0.0
        sigma, planes = (
            self.noise_level(),
            (self._first_plane(source) for source in evenly(self.files, _HELD_OUT_FILES)),
        )
        crops = [np.float32(sigma / own) * central_crop(plane, _HELD_OUT_SIDE) for plane, own in planes if own]
        return [filled(crop, np.isfinite(crop)) for crop in crops], sigma

    def examples(self, split: Split) -> list[Example]:
        if (path := self.given[split]) is not None:
            return image_examples(find_files(path, IMAGE_SUFFIXES))
        if self.noise_sigma and self.path is not None:  # photographs say nothing about these files
            return []
        return image_examples(self.held_out[split] or bundled_photographs(split), _HELD_OUT_SIDE)


def _luminance_noise(path: Source) -> float:
    """The share of independent noise on each channel that is left in a file's grey plane."""
    if _pages(path)[0].colour != "RGB":
        return 1.0
    return float(np.linalg.norm(grey_planes(np.eye(3)[None], "RGB")[0]))
