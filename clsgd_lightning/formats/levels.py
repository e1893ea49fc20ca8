"""Stored numbers ↔ fractions of full scale."""

import math

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import rounded

MAX_PIXELS = 500_000_000
_LUMA = np.array([0.2125, 0.7154, 0.0721], np.float32)


def require_pixels(name: object, pixels: int) -> None:
    if pixels > MAX_PIXELS:
        raise UserError(f"{name} has {pixels:,} pixels; the limit is {MAX_PIXELS:,}. Split it.")


def full_scale(dtype: np.dtype) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "ui" else 1.0


def to_unit(samples: np.ndarray) -> np.ndarray:
    """Float32 for types of up to 16 bits; wider types keep their precision."""
    values = samples.astype(np.result_type(samples.dtype, np.float32))
    if samples.dtype.kind in "ui":
        values /= full_scale(samples.dtype)
    return values


def from_unit(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Integers are rounded and clipped, never wrapped around."""
    return rounded(values.astype(np.result_type(dtype, np.float32)) * full_scale(dtype), dtype)


def grey_planes(pixels: np.ndarray, colour: str) -> list[np.ndarray]:
    """Pixels (H, W, C) → their luminance, or each channel if they are not colours."""
    if colour == "RGB":
        return [to_unit(pixels) @ _LUMA]
    if colour == "CMYK":
        ink = to_unit(pixels)
        return [((1 - ink[..., :3]) @ _LUMA) * (1 - ink[..., 3])]
    return [to_unit(pixels[..., channel]) for channel in range(pixels.shape[2])]


def exposure_gain(contrast: float) -> float:
    """The power of two that brings a contrast to about 1: 1 for ordinary images, 16 for 12 bits in a 16-bit file."""
    if contrast == 0 or 0.25 < contrast <= 1.4:
        return 1.0
    return 2.0 ** (math.floor(-math.log2(contrast)) if contrast < 1 else round(-math.log2(contrast)))
