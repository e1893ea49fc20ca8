"""Images, cut into patches."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.formats.folders import IMAGE_SUFFIXES
from clsgd_lightning.formats.images.axes import is_volume
from clsgd_lightning.restoration.kind import Kind
from clsgd_lightning.signals.layout import Layout

# Print and drawings have much to teach the starting network, which would learn a smaller image by heart.
_UNLIKE_PHOTOGRAPHS = {
    "synthesis.side": 256,
    "score_matching.steps": 750,
    "score_matching.crops": 8,
    "score_matching.learning_rate": 0.01,
    "score_matching.matrix_rate": 0.035,
}
# Images that are sketched at several strides have less, and it must not forget what it knows.
_LIKE_PHOTOGRAPHS = {
    "sketch.size": 12_000,
    "score_matching.steps": 500,
    "score_matching.learning_rate": 0.0007,
    "score_matching.matrix_rate": 0.0013,
}


class Patches(Kind):
    name = "patches"
    suffixes = IMAGE_SUFFIXES
    usual: dict[str, Any] = {"sketch.size": 30_000}
    refinements = ("pooling", "passes", "fine")
    ranking_side = 192

    def clean_signals(self, path: Path, layout: Layout, request: Any) -> list[np.ndarray]:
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

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Any) -> tuple[np.ndarray, list[str]]:
        from clsgd_lightning.restoration.image.files import denoise_image

        return denoise_image(array, mask, request)

    def file_work(self) -> Any:
        from clsgd_lightning.restoration.image.files import ImageWork

        return ImageWork

    def trimmed(self, clean: np.ndarray, side: int) -> np.ndarray:
        from clsgd_lightning.signals.planes import central_crop

        return central_crop(clean, side)

    def axes_of(self, clean: np.ndarray) -> str | None:
        return "ZYX" if is_volume(clean) else None

    def figures(self, clean: np.ndarray, noisy: np.ndarray, estimate: np.ndarray) -> dict[str, float]:
        from clsgd_lightning.evaluation.metrics import image_figures

        return image_figures(clean, noisy, estimate)

    def baselines(self, prior: Any, validation: Sequence[Any], sigma: float) -> dict[str, Any]:
        from clsgd_lightning.evaluation.baselines import tuned_baselines
        from clsgd_lightning.evaluation.metrics import denoiser_of
        from clsgd_lightning.priors.file import default_prior

        classical = tuned_baselines(validation, sigma) if validation else {}
        return classical | {"packaged": denoiser_of(default_prior(), prior.estimator.quality)}

    def reference(self) -> Any:
        from clsgd_lightning.evaluation.metrics import denoiser_of
        from clsgd_lightning.priors.file import default_prior

        return denoiser_of(default_prior(), "default")

    def preview(self, signal: np.ndarray) -> np.ndarray:
        from clsgd_lightning.signals.planes import as_colours

        image = as_colours(signal)
        low, high = min(0, image.min()), max(1, image.max())
        return (image - low) / (high - low)

    def media(self, layout: Layout, shown: Any) -> list[Any]:
        from clsgd_lightning.reporting import figures

        panels = {"Clean": shown.clean, f"Noisy, {shown.figures[shown.final]['noisy_psnr_db']:.2f} dB": shown.noisy}
        for method in ("non_local_means", "packaged", shown.final):
            if method in shown.estimates:
                panels[f"{figures.label(method)}, {shown.figures[method]['psnr_db']:.2f} dB"] = shown.estimates[method]
        return [
            shown.picture(figures.images({title: x[len(x) // 2] if is_volume(x) else x for title, x in panels.items()}))
        ]


class Pixels(Patches):
    """Patches that keep their means, from which an image can be synthesised."""

    name = "pixels"
    # Not symmetric, since text, for one, is not.
    usual: dict[str, Any] = {"dataset.patches": 400_000, "dataset.symmetric": False, "sketch.size": 20_000}
    usual |= {"network.widths": [24] * 8, "network.dilations": [1, 2, 1, 3, 1, 2, 1]}
    left_to_the_data = ("patch_size", "channels", "strides")

    def usual_for(self, layout: Layout) -> dict[str, Any]:
        return self.usual | (_LIKE_PHOTOGRAPHS if len(layout.strides) > 1 else _UNLIKE_PHOTOGRAPHS)
