"""The ways in which a signal is cut into vectors. A `Layout` names one, and has it as its `cut`."""

import math
from typing import Any, ClassVar

import numpy as np

from clsgd_lightning.errors import UserError, require_choice, require_count, require_positive

_CUTS: dict[str, "Cut"] = {}


class Cut:
    """What sketching and training need to know of one kind of vectors. A subclass with a `name` is a new kind.

    A `layout` is a `Layout` whose `kind` is that name.
    """

    name: ClassVar[str]
    signal: ClassVar[str]  # what the vectors are cut from
    dataset: ClassVar[str]  # the option of the config group
    smallest = 1  # size
    is_centred = False  # DCT coefficients, whose density is about symmetric round zero
    is_convolutional = False  # made for synthesis, and for no other recipe
    axes = 1  # that a window spans
    scales_noise = True  # each noisy file is brought to the σ of the sketch
    usual_contrast: float | None = None  # that a convolutional prior is trained at; None is the data's own

    def __init_subclass__(cls) -> None:
        _CUTS[cls.name] = cls()

    def describe(self, layout: Any) -> str:
        raise NotImplementedError

    def dimension(self, layout: Any) -> int:
        return layout.size

    def check(self, layout: Any) -> None:
        """Raises UserError for a layout that cannot be."""

    def settings_like(self, layout: Any) -> dict[str, Any]:
        """The settings of the `dataset` group that cut data as `layout` says."""
        return {}

    def contrast(self, planes: np.ndarray) -> float:
        """The contrast of a clean signal (C, H, W), as the denoiser will measure it under noise."""
        raise NotImplementedError


def cut_named(name: str) -> Cut:
    return _CUTS[require_choice("The kind of vectors", name, tuple(_CUTS))]


def usual_cut(signal: str) -> Cut:
    """The first that is made from that signal."""
    return next(cut for cut in _CUTS.values() if cut.signal == signal)


def _described_strides(layout: Any) -> str:
    return f", at strides {', '.join(map(str, layout.strides))}" if len(layout.strides) > 1 else ""


class Patches(Cut):
    name = "patches"
    signal = "images"
    dataset = "images"
    smallest = 2
    axes = 2
    is_centred = True

    def describe(self, layout: Any) -> str:
        return f"{layout.size}×{layout.size} image patches"

    def dimension(self, layout: Any) -> int:
        return math.prod(layout.patch) - 1

    def settings_like(self, layout: Any) -> dict[str, Any]:
        return {"vectors": self.name, "patch_size": layout.size}

    def contrast(self, planes: np.ndarray) -> float:
        from clsgd_lightning.noise.invalid_pixels import contrast_of

        sigma = 0.1 * contrast_of(planes[0], 0.0)
        return contrast_of(planes[0] + np.random.default_rng(0).normal(0, sigma, planes[0].shape), sigma)


class Pixels(Patches):
    """Patches that keep their means, from which an image can be synthesised."""

    name = "pixels"
    is_centred = False
    is_convolutional = True

    def describe(self, layout: Any) -> str:
        colour = ", in colour" if layout.channels == 3 else ""
        return f"{super().describe(layout)} with their means{colour}{_described_strides(layout)}"

    def dimension(self, layout: Any) -> int:
        return len(layout.strides) * layout.channels * layout.size**2

    def check(self, layout: Any) -> None:
        if layout.channels not in (1, 3):
            raise UserError(f"dataset.channels must be 1 for grey images or 3 for colour, not {layout.channels}.")

    def settings_like(self, layout: Any) -> dict[str, Any]:
        return super().settings_like(layout) | {"channels": layout.channels, "strides": list(layout.strides)}


class Cubes(Patches):
    name = "cubes"

    def describe(self, layout: Any) -> str:
        return f"{layout.size}×{layout.size}×{layout.size} volume patches"


class Points(Cut):
    name = "points"
    signal = "points"
    dataset = "array"
    scales_noise = False

    def describe(self, layout: Any) -> str:
        return f"points of dimension {layout.size}"


class Frames(Cut):
    name = "frames"
    signal = "audio"
    dataset = "audio"
    is_centred = True

    def describe(self, layout: Any) -> str:
        return f"audio frames of {layout.size} samples at {layout.rate} Hz"

    def check(self, layout: Any) -> None:
        object.__setattr__(layout, "rate", require_count("The sample rate", layout.rate, 1000, 768_000))

    def settings_like(self, layout: Any) -> dict[str, Any]:
        return {"vectors": self.name, "frame_size": layout.size, "rate": layout.rate}


class Bands(Frames):
    name = "bands"
    is_centred = False

    def describe(self, layout: Any) -> str:
        return f"three audio bands at {layout.rate} Hz"

    def check(self, layout: Any) -> None:
        super().check(layout)
        if layout.size != 3 or (layout.rate or 0) <= 7500:
            raise UserError("The paper's bands are three, and need a sample rate above 7,500 Hz.")


class Traces(Cut):
    name = "traces"
    signal = "traces"
    dataset = "traces"
    smallest = 3
    is_convolutional = True
    usual_contrast = 0.2

    def describe(self, layout: Any) -> str:
        channels = f" in {layout.channels} channels" if layout.channels > 1 else ""
        rate = f" at {layout.rate:.4g} Hz" if layout.rate else ""
        return f"traces{channels}{rate}, in windows of {layout.size} samples{_described_strides(layout)}"

    def dimension(self, layout: Any) -> int:
        return len(layout.strides) * layout.channels * layout.size

    def check(self, layout: Any) -> None:
        if layout.rate is not None:
            object.__setattr__(layout, "rate", require_positive("The sample rate", layout.rate))

    def settings_like(self, layout: Any) -> dict[str, Any]:
        return {"taps": layout.size, "strides": list(layout.strides), "channels": layout.channels, "rate": layout.rate}

    def contrast(self, planes: np.ndarray) -> float:
        from clsgd_lightning.noise.traces import contrast_of_trace

        return float(np.mean([contrast_of_trace(trace) for trace in planes[:, 0]]))
