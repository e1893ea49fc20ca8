"""A folder of images as a stream of patches."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from clsgd_lightning import schema
from clsgd_lightning.compute.dct import patch_basis, patch_symmetries
from clsgd_lightning.compute.spans import even_cuts, overlapping_tiles
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import IMAGE_SUFFIXES, files_by_name, find_files
from clsgd_lightning.formats.images.axes import is_volume
from clsgd_lightning.formats.levels import grey_planes
from clsgd_lightning.noise.blocks import bin_2x2
from clsgd_lightning.noise.collection import evenly, with_white_noise
from clsgd_lightning.noise.model import colour_basis
from clsgd_lightning.noise.patterns import is_line_art
from clsgd_lightning.noise.stabilisation import filled
from clsgd_lightning.signals.dataset import Example, Split, Survey, digest_of, sample_positions, seeded, typical_noise
from clsgd_lightning.signals.file_dataset import HELD_OUT_FILES, FileDataset, sources_in
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.photographs import bundled_photographs
from clsgd_lightning.signals.planes import Source, as_colours, central_crop, has_colour, pictures_in, read_blocks
from clsgd_lightning.signals.taps import tap_vectors

# The size and the strides of a window, for images like photographs and for line art. What there is to learn from
# photographs lies at coarser scales too. A mixture fits line art better in small patches.
_USUAL_WINDOWS = {
    "pixels": ((7, (1, 2)), (9, (1,))),
    "patches": ((7, (1,)), (4, (1,))),
    "cubes": ((4, (1,)), (4, (1,))),
}
_MOST_WHOLE_PIXELS = 1 << 26  # that `planes` keeps in memory
_HELD_OUT_SIDE = 512


def _name(source: Source) -> str:
    return source.name if isinstance(source, Path) else f"an image of shape {source.shape}"


def _whole(block: np.ndarray) -> np.ndarray:
    """Without NaN, as an image (H, W) or a volume."""
    planes = np.stack([filled(plane, np.isfinite(plane)) for plane in block.astype(np.float32)])
    return planes[0] if len(planes) == 1 else planes


def image_examples(
    paths: Sequence[Source], side: int | None = None, depth: int = 1, axes: str | None = None, colour: bool = False
) -> list[Example]:
    """Returns each file's first image or block of slices, or the middle of it."""
    examples = []
    for path in paths:
        in_colour = colour and has_colour(path, axes)  # three noisy copies of a grey image would flatter every score
        image = _whole(next(read_blocks(path, depth, axes, in_colour)[0]))
        image = as_colours(image) if in_colour else image
        examples.append(Example(_name(path), central_crop(image, side) if side else image))
    return examples


def _patches(block: np.ndarray, survey: Survey, keep: float, rng: np.random.Generator) -> Iterator[Tensor]:
    depth, size, _ = patch = survey.layout.patch
    bases = patch_symmetries(size, depth)[: 8 if survey.symmetric else 1] @ patch_basis(size, depth)
    windows = sliding_window_view(block, patch)
    for positions in sample_positions(math.prod(windows.shape[:3]), keep, rng):
        patches = windows[np.unravel_index(rng.permutation(positions), windows.shape[:3])].reshape(len(positions), -1)
        patches = patches[np.isfinite(patches).all(axis=1)]
        if len(patches):
            patches = patches - patches.mean(axis=1, keepdims=True)  # first, to keep precision
            groups = zip(
                torch.from_numpy(patches).float().tensor_split(len(bases)),
                bases[rng.permutation(len(bases))],
                strict=True,
            )
            yield torch.cat([group @ basis.T for group, basis in groups])


def _taps(block: np.ndarray, survey: Survey, keep: float, rng: np.random.Generator) -> Iterator[Tensor]:
    for taps in tap_vectors(block, survey.layout, keep, rng):
        if survey.symmetric:  # an eighth of them under each flip and quarter turn
            groups = zip(taps.tensor_split(8), rng.permutation(8).tolist(), strict=True)
            taps = torch.cat([(group.mT if way > 3 else group).rot90(way, (2, 3)) for group, way in groups])
        yield taps.flatten(1)


def _with_white_noise_in_colour(planes: np.ndarray) -> tuple[np.ndarray, float]:
    """Each colour is stabilised and brought to the level of the green, and the opponent planes are formed anew."""
    rgb = np.moveaxis(as_colours(planes), 2, 0)[:, None]
    colours = [with_white_noise(colour) for colour in rgb]
    smallest = min(colour.shape[1] for colour, _ in colours)
    while rgb.shape[2] > smallest:  # all are binned as often as the one whose noise is most correlated
        rgb = bin_2x2(rgb)
    for index, binned in enumerate(rgb):
        if colours[index][0].shape != binned.shape:
            colours[index] = with_white_noise(binned, most_binnings=0)
    level = colours[1][1]
    if not all(own for _, own in colours):
        return planes, 0.0  # which leaves the image out
    return np.tensordot(colour_basis(3), [colour[0] * (level / own) for colour, own in colours], 1), level


def _fits(block: np.ndarray, patch: tuple[int, ...]) -> bool:
    return all(length >= side for length, side in zip(block.shape, patch, strict=True))


class ImageDataset(FileDataset):
    """Patches of images.

    Parameters
    ----------
    path
        A file or a folder. None takes scikit-image's photographs.
    patch_size
        The side of a patch. "auto" depends on whether the images are line art, such as print and drawings.
    patches
        About how many to sketch, spread evenly over the images. None takes them all.
    symmetric
        Flip and turn each patch at random.
    validation_path, test_path
        Clean data to choose settings on, and to score.
    noise_sigma
        The deviation of white noise that the data already holds, or "auto".
    hold_out
        Keep up to eight files (a fifth at most) out of the sketch, to validate and test on.
    data
        Images in memory, in place of `path`. One, a stack or a sequence; or a list of Paths.
    scales
        Take as many patches from the images at half size, at a quarter, and so on, as the denoiser meets them.
    vectors
        "patches", "cubes" of neighbouring slices, or "pixels", which are patches that keep their means.
    axes
        Of files that do not name theirs.
    channels, strides
        Of "pixels", as for `Layout`. Three channels keep the colours. "auto" does if the files have colour, and takes
        two strides for all but grey line art. Everything else is sketched in grey.

    Examples
    --------
    >>> ImageDataset(data=np.random.rand(20, 20), patch_size=5).survey().vectors
    256
    """

    signal = "images"

    def __init__(
        self,
        path: str | Path | None = None,
        patch_size: int | str = schema.Images.patch_size,
        patches: int | None = schema.Images.patches,
        symmetric: bool = True,
        validation_path: str | Path | None = None,
        test_path: str | Path | None = None,
        hold_out: bool = False,
        noise_sigma: float | str = 0.0,
        data: Any = None,
        scales: int = schema.Images.scales,
        vectors: str = schema.Images.vectors,
        axes: str | None = None,
        channels: int | str = 1,
        strides: Sequence[int] | str = (1,),
    ) -> None:
        settings = schema.Images(vectors, patch_size, patches, scales)
        self.scales, self.patches, self.axes = settings.scales, settings.patches, axes
        cubes = vectors == "cubes"
        self.symmetric = symmetric

        def is_one_image(array: np.ndarray) -> bool:
            if axes:
                return array.ndim == len(axes)
            return is_volume(array) if cubes else array.ndim == 2 or (array.ndim == 3 and not is_volume(array))

        if data is not None:
            files = sources_in(data, is_one_image)
        else:
            files = list(bundled_photographs("sketch") if path is None else find_files(path, IMAGE_SUFFIXES))
        super().__init__(files, path, data is not None, validation_path, test_path, hold_out, noise_sigma)
        self.has_own_channels = channels == "auto" and vectors == "pixels"
        if channels == "auto":
            may_keep = vectors == "pixels" and self.noise_sigma != "auto"  # whose estimate is of one plane
            channels = 3 if may_keep and all(has_colour(file, axes) for file in evenly(files, 16)) else 1
        self.colour = channels == 3
        self._windows = vectors, settings.patch_size, channels, strides
        self._usual_layout = self._layout_for(is_line_art=vectors == "pixels" and not self.colour)

    def _layout_for(self, is_line_art: bool) -> Layout:
        vectors, size, channels, strides = self._windows
        usual_size, usual_strides = _USUAL_WINDOWS[vectors][is_line_art and not self.colour]
        size, strides = usual_size if size == "auto" else size, usual_strides if strides == "auto" else strides
        return Layout(vectors, size, channels=channels, strides=strides)  # type: ignore[arg-type]

    @cached_property
    def layout(self) -> Layout:  # type: ignore[override]
        if self._layout_for(is_line_art=True) == self._layout_for(is_line_art=False):
            return self._usual_layout
        planes = (_whole(next(read_blocks(file, axes=self.axes)[0])) for file in evenly(self.files, 16))
        return self._layout_for(bool(np.mean([is_line_art(central_crop(x, _HELD_OUT_SIDE)) for x in planes]) > 0.5))

    @property
    def public_layout(self) -> Layout:
        return self._usual_layout

    def describe(self) -> str:
        source = "that ship with scikit-image" if self.path is None else f"from {Path(str(self.path)).name}"
        return f"{len(self.files)} images {source}"

    def obstacle_to_privacy(self) -> str | None:
        if self.has_own_channels:
            return "some files would decide whether all keep their colours. Give dataset.channels."
        return super().obstacle_to_privacy()

    def each_by_itself(self) -> None:
        super().each_by_itself()
        vars(self)["layout"] = self._usual_layout  # or some files would decide the windows of all
        if self.folder is not None:
            self.files = list(files_by_name(self.folder, (*IMAGE_SUFFIXES, ".npy")))

    def _blocks(self, source: Source) -> tuple[Iterator[np.ndarray], float]:
        return read_blocks(source, self.layout.patch[0], self.axes, self.colour)

    def _inspect(self, source: Source) -> tuple[str, int]:
        blocks, gain = self._blocks(source)
        patch = self.layout.patch
        counts = []

        def checked(block: np.ndarray) -> np.ndarray:
            if not _fits(block, patch):
                sizes = (
                    "×".join(map(str, shape[: -3 if patch[0] == 1 else None : -1])) for shape in (block.shape, patch)
                )
                raise UserError(
                    f"{source if isinstance(source, Path) else 'An image'} is {next(sizes)}, smaller than a "
                    f"{next(sizes)} patch. Remove it, or lower dataset.patch_size. For a table, add dataset=array."
                )
            counts.append(
                math.prod(length - side + 1 for length, side in zip(block.shape, patch, strict=True))
                // self.layout.channels
            )
            return block[0] if len(block) == 1 else block

        settings = [gain, self.scales] if self.scales > 1 else [gain]
        return digest_of(chain(map(checked, blocks), settings)), sum(counts)

    def survey(self) -> Survey:
        parts, counts = self.inspected(self._inspect, self.files)
        for path in self.held_out["validation"] + self.held_out["test"]:
            self._inspect(path)
        keep = min(1.0, self.patches / self.scales / max(1, sum(counts))) if self.patches else 1.0
        return Survey(self.layout, parts, sum(counts), keep, self.symmetric, counts=counts)

    def read(self, part: int, survey: Survey, seed: int) -> Iterator[Tensor]:
        patch = survey.layout.patch
        cut = _taps if kind_of(survey.layout).is_convolutional else _patches
        rng = seeded(survey.parts[part], seed)
        blocks, gain = self._blocks(self.files[part])
        stabilised = self._stabiliser(self.files[part], gain) if survey.noise_sigma else None
        for block in blocks:
            if stabilised:  # to one level, by the block's own noise: a sketch must not depend on its neighbours
                block, own = stabilised(block)
                if not own:
                    continue
                block = block * np.float32(survey.noise_sigma / own)
            for scale in range(self.scales):
                if _fits(block, patch):
                    yield from cut(block, survey, min(1.0, survey.keep * 4**scale), rng)
                block = bin_2x2(block) * (2 if survey.noise_sigma else 1)  # which keeps the level of the noise

    def _stabiliser(self, source: Source, gain: float) -> Callable[[np.ndarray], tuple[np.ndarray, float]]:
        """From a block of the file to that block with white noise of one level, and that level."""
        if isinstance(self.noise_sigma, str):
            return _with_white_noise_in_colour if self.colour else with_white_noise
        with pictures_in(source, self.axes) as pictures:
            # Of independent noise on each colour, less is left in their grey.
            is_rgb = pictures[0].may_be_colour and pictures[0].colour != "CMYK" and not self.colour
        share = float(np.linalg.norm(grey_planes(np.eye(3)[None], "RGB")[0])) if is_rgb else 1.0
        level = self.noise_sigma * share * gain
        return lambda block: (block, level)

    def _sample_blocks(self, source: Source, count: int) -> list[tuple[np.ndarray, float]]:
        """From all over a file, since a stack often starts with empty slices."""
        blocks, gain = self._blocks(source)
        total = sum(1 for _ in blocks)
        stabilised = self._stabiliser(source, gain)
        wanted = {total * (2 * index + 1) // (2 * count) for index in range(count)}
        return [stabilised(x) for index, x in enumerate(self._blocks(source)[0]) if index in wanted]

    def noise_level(self, survey: Survey | None = None) -> float:
        return (
            typical_noise(self.files, lambda source: self._sample_blocks(source, 1)[0][1]) if self.noise_sigma else 0.0
        )

    def noisy_examples(self) -> tuple[list[np.ndarray], float]:
        if not self.noise_sigma or self.given["validation"] is not None:
            return [], 0.0
        sigma = self.noise_level()
        files = evenly(self.files, HELD_OUT_FILES)
        blocks = (block for file in files for block in self._sample_blocks(file, HELD_OUT_FILES // len(files)))
        images = (np.float32(sigma / own) * _whole(block) for block, own in blocks if own)
        return [central_crop(as_colours(x) if self.colour else x, _HELD_OUT_SIDE) for x in images], sigma

    def planes(self) -> list[Tensor]:
        """The images themselves, in tiles, or an even sample of those if they are too many for memory."""
        tiles: list[Tensor] = []
        every = 1
        count = 0
        for file in self.files:
            for block in self._blocks(file)[0]:
                cuts = [even_cuts(length, math.ceil(length / _HELD_OUT_SIDE)) for length in block.shape[1:]]
                for tile in overlapping_tiles(cuts, margin=0):
                    if count % every == 0:
                        tiles.append(torch.from_numpy(_whole(block[:, *tile.kept])))
                    count += 1
                if sum(map(torch.numel, tiles)) > _MOST_WHOLE_PIXELS:
                    tiles = tiles[::2]
                    every *= 2
        return tiles

    def examples(self, split: Split) -> list[Example]:
        depth = self.layout.patch[0]
        if (path := self.given[split]) is not None:
            return image_examples(find_files(path, IMAGE_SUFFIXES), None, depth, self.axes, self.colour)
        if own := self.own_examples(split):
            return image_examples(own, _HELD_OUT_SIDE, depth, self.axes, self.colour)
        if depth > 1 or (self.path is not None and (self.noise_sigma or kind_of(self.layout).is_convolutional)):
            return []  # photographs say nothing about these files
        return image_examples(bundled_photographs(split), _HELD_OUT_SIDE, colour=self.colour)
