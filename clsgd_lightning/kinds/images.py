"""Images, cut into patches or windows of pixels, and volumes, cut into cubes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import IMAGE_SUFFIXES, LOWEST_SOUND_RATE
from clsgd_lightning.formats.images.axes import is_volume
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.signals.kind import STEPS_ON_RAW_SIGNALS, Kind, Settings, kind_named

if TYPE_CHECKING:
    from clsgd_lightning.signals.kind import Denoiser, Example, FileWork, Layout, Media, Prior, Request, Shown, Stream

_OF_ALL_IMAGES = {
    "sketch.size": 30_000,
    "prior.scale_invariant": True,
    "prior.sigma_range": ["2/255", "65/255"],
    "mixture.components": "auto",
    "mixture.scales": "auto",
    "batch.background": 0,
    "evaluation.sigmas": [0.07],
}
EXPLICIT_NETWORK: dict[str, Any] = {"widths": [32] * 6, "dilations": [1], "explicit": True}
PIXEL_SIGMAS = (1 / 255, 65 / 255)  # inverse problems end at low σ
# Line art has much to teach the starting network, which would learn a smaller image by heart.
_OF_LINE_ART = {
    "sketch.size": 20_000,
    "synthesis.side": 256,
    "score_matching.steps": 750,
    "score_matching.crops": 8,
    "score_matching.learning_rate": 0.01,
    "score_matching.matrix_rate": 0.02,
    "score_matching.caution": 0.07,
}
# Photograph-like data: fine-tune at a low rate, to avoid forgetting.
_OF_PHOTOGRAPHS = {
    "sketch.size": 12_000,
    "score_matching.steps": 500,
    "score_matching.learning_rate": 0.0007,
    "score_matching.matrix_rate": 0.0013,
}
_FINER_FREQUENCIES = {"frequencies.low": 1, "frequencies.high": 10, "frequencies.whitened": 0.5}


class Images(Kind):
    """What all kinds of images share."""

    signal = "images"
    dataset = "images"
    dataset_class = "clsgd_lightning.signals.ImageDataset"
    suffixes = IMAGE_SUFFIXES
    has_packaged_data = True
    smallest_size = 2
    axes = 2
    tolerates_bfloat16 = True
    refinements = ("pooling", "passes", "fine")
    ranking_side = 192
    no_prior_label = "the packaged prior"

    def settings_like(self, layout: Layout) -> dict[str, Any]:
        return {"vectors": self.name, "patch_size": layout.size}

    def stream_head(self, stream: Stream, axes: str | None = None) -> Any:
        return stream.head("images", len(axes or ""))

    def contrast(self, planes: np.ndarray) -> float:
        sigma = 0.1 * contrast_of(planes[0], 0.0)
        return contrast_of(planes[0] + np.random.default_rng(0).normal(0, sigma, planes[0].shape), sigma)

    def dataset_defaults(self) -> dict[str, Any]:
        return {"vectors": self.name, "patch_size": "auto"}

    def for_array(self, axes: str | None, rate: Any) -> Kind:
        kind = super().for_array(axes, rate)
        if kind is not self or rate is None:
            return kind
        return kind_named("traces" if isinstance(rate, Real) and rate < LOWEST_SOUND_RATE else "frames")

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Request) -> tuple[np.ndarray, list[str]]:
        from clsgd_lightning.restoration.image.files import denoise_image

        return denoise_image(array, mask, request)

    def file_work(self) -> type[FileWork]:
        from clsgd_lightning.restoration.image.files import ImageWork

        return ImageWork

    def clean_signals(self, path: Path, layout: Layout, request: Request) -> list[np.ndarray]:
        from clsgd_lightning.formats.images.reading import read_image
        from clsgd_lightning.formats.levels import to_unit

        images = []
        for page in read_image(path):
            pixels = to_unit(page.pixels)
            if page.colour != "RGB":
                images += list(np.moveaxis(pixels, 2, 0))
            else:  # grey saved as RGB is grey
                images.append(pixels if np.ptp(page.pixels, axis=2).any() else pixels[..., 0])
        return images

    def check_scoring(self, prior: Prior, examples: Sequence[Example], sigma: float) -> None:
        from clsgd_lightning.restoration.noise_choice import check_sigma

        if max(example.clean.max() for example in examples) > 3:
            raise UserError("PSNR is taken with peak 1, and these images go far beyond it. Scale them to [0, 1].")
        check_sigma(prior, sigma, 1.0)

    def trimmed(self, clean: np.ndarray, side: int) -> np.ndarray:
        from clsgd_lightning.signals.planes import central_crop

        return central_crop(clean, side)

    def noisy_contrast(self, noisy: np.ndarray, sigma: float) -> float | None:
        return contrast_of(noisy, sigma)

    def default_denoiser(self) -> Denoiser | None:
        from clsgd_lightning.evaluation.metrics import denoiser_of
        from clsgd_lightning.priors.file import default_prior

        return denoiser_of(default_prior(), "default")

    def axes_of(self, clean: np.ndarray) -> str | None:
        return "ZYX" if is_volume(clean) else None

    def scores(self, clean: np.ndarray, noisy: np.ndarray, estimate: np.ndarray) -> dict[str, float]:
        from clsgd_lightning.evaluation.metrics import image_scores

        return image_scores(clean, noisy, estimate)

    def baselines(self, prior: Prior, validation: Sequence[Example], sigma: float) -> dict[str, Denoiser]:
        from clsgd_lightning.evaluation.baselines import tuned_baselines
        from clsgd_lightning.evaluation.metrics import denoiser_of
        from clsgd_lightning.priors.file import default_prior

        flat = [example for example in validation if not is_volume(example.clean)]
        classical = tuned_baselines(flat, sigma) if flat else {}
        return classical | {"packaged": denoiser_of(default_prior(), prior.estimator.quality)}

    def preview(self, signal: np.ndarray) -> np.ndarray:
        from clsgd_lightning.signals.planes import as_colours

        image = as_colours(signal)
        low, high = min(0, image.min()), max(1, image.max())
        return (image - low) / (high - low)

    def media(self, layout: Layout, shown: Shown) -> list[Media]:
        from clsgd_lightning.reporting import figures

        panels = {"Clean": shown.clean, f"Noisy, {shown.scores[shown.final]['noisy_psnr_db']:.2f} dB": shown.noisy}
        for method in ("non_local_means", "packaged", shown.final):
            if method in shown.estimates:
                panels[f"{figures.label(method)}, {shown.scores[method]['psnr_db']:.2f} dB"] = shown.estimates[method]
        planes = {title: image[len(image) // 2] if is_volume(image) else image for title, image in panels.items()}
        return [shown.picture(figures.images(planes))]


class PixelWindows(Images):
    """Patches that keep their means, from which an image can be synthesised."""

    name = "pixels"
    recipes = ("synthesis", "direct")
    is_convolutional = True

    def describe(self, layout: Layout) -> str:
        colour = ", in colour" if layout.channels == 3 else ""
        return f"{layout.size}×{layout.size} image patches with their means{colour}{layout.described_strides}"

    def dimension(self, layout: Layout) -> int:
        return len(layout.strides) * layout.channels * layout.size**2

    def check(self, layout: Layout) -> None:
        if layout.channels not in (1, 3):
            raise UserError(f"dataset.channels must be 1 for grey images or 3 for colour, not {layout.channels}.")

    def settings_like(self, layout: Layout) -> dict[str, Any]:
        return super().settings_like(layout) | {"channels": layout.channels, "strides": list(layout.strides)}

    def dataset_defaults(self) -> dict[str, Any]:
        """Flips are off, since text is not symmetric."""
        windows = {"channels": "auto", "strides": "auto"}
        return super().dataset_defaults() | windows | {"patches": 400_000, "symmetric": False}

    def defaults(self, layout: Layout, recipe: str, is_private: bool) -> Settings:
        network = {f"network.{name}": value for name, value in EXPLICIT_NETWORK.items()}
        network["prior.sigma_range"] = list(PIXEL_SIGMAS)
        rates = _OF_PHOTOGRAPHS if len(layout.strides) > 1 else _OF_LINE_ART
        return _OF_ALL_IMAGES | network | rates | (STEPS_ON_RAW_SIGNALS if recipe == "direct" else {})


class Patches(Images):
    """The DCT coefficients of patches, without their means. A taught network denoises faster than its mixture."""

    name = "patches"
    recipes: ClassVar[tuple[str, ...]] = ("warm_start", "mixture", "correction", "paper", "scratch", "synthesis")
    is_centred = True

    def describe(self, layout: Layout) -> str:
        return f"{layout.size}×{layout.size} image patches"

    def dimension(self, layout: Layout) -> int:
        return math.prod(layout.patch) - 1

    def defaults(self, layout: Layout, recipe: str, is_private: bool) -> Settings:
        """Line art is cut into patches of 4×4, in which finer frequencies can be fitted."""
        return _OF_ALL_IMAGES | (_FINER_FREQUENCIES if layout.patch == (1, 4, 4) else {})


class Cubes(Patches):
    """Patches that span several slices of a volume, or frames of a time series."""

    name = "cubes"
    recipes = Patches.recipes[:-1]

    def describe(self, layout: Layout) -> str:
        return f"{layout.size}×{layout.size}×{layout.size} volume patches"

    def stream_head(self, stream: Stream, axes: str | None = None) -> Any:
        return super().stream_head(stream, axes or "ZYX")

    def clean_signals(self, path: Path, layout: Layout, request: Request) -> list[np.ndarray]:
        from clsgd_lightning.signals.planes import read_blocks

        return list(read_blocks(path, layout.size)[0])

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Request) -> tuple[np.ndarray, list[str]]:
        if is_volume(array, request.channel_axis):
            request = replace(request, channel_axis=None)
        return super().denoise(array, mask, request)
