"""Cameras and microscopes, simulated on clean images in [0, 1]. Each returns (noisy, truth)."""

import io

import numpy as np
from PIL import Image
from scipy.ndimage import convolve, gaussian_filter
from scipy.spatial import KDTree

_WHITE_BALANCE = np.array([2.0, 1.0, 1.6])
_SATURATION = np.array([[1.5, -0.4, -0.1], [-0.2, 1.4, -0.2], [0.0, -0.4, 1.4]])


def _demosaic(raw, sites):
    """Green bilinearly, and the others as bilinear differences from it."""
    tent = np.outer([1, 2, 1], [1, 2, 1]).astype(float)

    def spread(values, where):
        return np.where(where, values, convolve(values * where, tent) / convolve(1.0 * where, tent))

    green = spread(raw, sites == 1)
    return np.dstack([green + spread(raw - green, sites == 0), green, green + spread(raw - green, sites == 2)])


def camera(clean, electrons, jpeg=None, seed=0):
    """A Bayer sensor that holds `electrons` at white, then demosaicing, a colour matrix, gamma and JPEG. 8 bits."""
    rng = np.random.default_rng(seed)
    rows, columns = np.indices(clean.shape[:2])
    sites = rows % 2 + columns % 2
    light = gaussian_filter(clean**2.2, (0.5, 0.5, 0)) @ np.linalg.inv(_SATURATION).T / _WHITE_BALANCE
    expected = electrons * np.take_along_axis(light, sites[..., None], 2)[..., 0]

    def develop(counts):
        linear = (_demosaic(counts / electrons * _WHITE_BALANCE[sites], sites) @ _SATURATION.T).clip(0, 1)
        coded = np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
        return np.uint8(np.rint(255 * coded))

    noisy = develop(rng.poisson(expected) + rng.standard_normal(expected.shape))
    if jpeg:
        file = io.BytesIO()
        Image.fromarray(noisy).save(file, "JPEG", quality=jpeg)
        noisy = np.array(Image.open(file))
    return noisy, develop(expected)


def microscope(clean, photons, gain=4.0, offset=100.0, read_noise=1.0, smear=0.0, seed=0):
    """Photon counts that peak at `photons`. `smear` is a slow amplifier's blur along each scanned line. 16 bits."""
    rng = np.random.default_rng(seed)
    expected = photons * clean
    counts = rng.poisson(expected) + read_noise * rng.standard_normal(clean.shape)
    noisy, truth = (gain * gaussian_filter(image, (0, smear)) + offset for image in (counts, expected))
    return np.uint16(np.rint(noisy).clip(0)), truth


def membranes(shape, seed=0, spacing=(1, 1, 1)):
    """A volume (Z, Y, X) in [0, 1] of cells with bright walls. `spacing` is each axis's step."""
    rng = np.random.default_rng(seed)
    extent = np.multiply(shape, spacing)
    centres = rng.random((int(extent.prod()) // 9000 + 8, 3)) * extent
    voxels = np.moveaxis(np.indices(shape), 0, -1) * spacing
    distances, nearest = KDTree(centres).query(voxels, 2)
    walls = np.exp(-((distances[..., 1] - distances[..., 0]) ** 2) / 6)
    return (0.1 + 0.25 * rng.random(len(centres))[nearest[..., 0]] * (1 - walls) + 0.7 * walls).astype(np.float32)


def film(scene, frames, particles=12, seed=0):
    """(T, Y, X): a still scene, and small bright particles that cross it at up to six pixels a frame."""
    rng = np.random.default_rng(seed)
    rows, columns = np.indices(scene.shape)
    starts, speeds = rng.random((particles, 2)) * scene.shape, rng.uniform(-6, 6, (particles, 2))
    places = (starts + np.arange(frames)[:, None, None] * speeds) % scene.shape
    spots = [sum(np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 4) for y, x in frame) for frame in places]
    return (0.7 * scene + 0.4 * np.array(spots)).astype(np.float32)
