"""Stored numbers ↔ fractions of full scale."""

import math

import numpy as np

from clsgd_lightning.errors import UserError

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
    if dtype.kind == "f":
        return values.astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    scaled = values.astype(np.result_type(dtype, np.float32))
    scaled *= full_scale(dtype)
    top = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
    return np.rint(scaled, out=scaled).clip(limits.min, top, out=scaled).astype(dtype)


def grey_planes(pixels: np.ndarray, colour: str) -> list[np.ndarray]:
    """Pixels (H, W, C) → their luminance, or each channel if they are not colours."""
    if colour == "RGB":
        return [to_unit(pixels) @ _LUMA]
    if colour == "CMYK":
        ink = to_unit(pixels)
        return [((1 - ink[..., :3]) @ _LUMA) * (1 - ink[..., 3])]
    return [to_unit(pixels[..., channel]) for channel in range(pixels.shape[2])]


def exposure_gain(image: np.ndarray, dtype: np.dtype) -> float:
    """The power of two that brings an image (H, W, …), in units of full scale, to about [0, 1].

    It is 1 for ordinary images, 16 for 12-bit data in a 16-bit file, 1/256 for floats up to 255.
    """
    if dtype == np.uint8:
        return 1.0
    peak = max(-float(image.min()), float(image.max()))
    if 0 < peak <= 0.25:
        return 2.0 ** math.floor(-math.log2(peak))
    if peak <= 1 and np.ptp(image) <= 1:
        return 1.0
    # Block means, so that noise on an ordinary image is not taken for a wider range.
    block = min(8, *image.shape[:2])
    rows, columns = image.shape[0] // block, image.shape[1] // block
    blocks = image[: rows * block, : columns * block].reshape(rows, block, columns, block, -1)
    means = blocks.mean(axis=(1, 3), dtype=np.float64)
    if np.ptp(means) <= 1.4 and peak < 3:
        return 1.0
    span = max(float(np.ptp(means)), 5 * float(image[::3, ::3].std(dtype=np.float64)))
    return 2.0 ** round(-math.log2(span)) if span > 0 else 1.0
