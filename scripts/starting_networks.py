"""Trains the networks that a convolutional prior of images starts from: python scripts/starting_networks.py grey|colour

They see scikit-image's photographs and generated "dead leaves", and take twenty minutes each on one core.
"""

import sys

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from skimage.draw import ellipse

from clsgd_lightning import save_prior
from clsgd_lightning.kinds.images import EXPLICIT_NETWORK, PIXEL_SIGMAS
from clsgd_lightning.noise.blocks import bin_2x2
from clsgd_lightning.noise.model import colour_basis
from clsgd_lightning.priors import ConvolutionalNetwork, ConvolutionalPrior
from clsgd_lightning.priors.convolutional import STARTS
from clsgd_lightning.runs.trainer import bare_trainer
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.photographs import bundled_photographs
from clsgd_lightning.signals.planes import as_colours, has_colour, read_blocks
from clsgd_lightning.training import ScoreMatching, real_noise

STEPS = 37_000
SIDE = 256


def dead_leaves(photograph: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Overlapping ellipses of all sizes, each cut from somewhere in a photograph (3, H, W). Alvarez et al. (1999)."""
    image = np.zeros((3, 2 * SIDE, 2 * SIDE), np.float32)
    for radius in np.sort(5 / np.sqrt(rng.random(1200)).clip(0.02))[::-1]:
        centre = rng.uniform(0, 2 * SIDE, 2)
        thin = max(1.2, radius * rng.uniform(0.05, 1))
        rows, columns = ellipse(*centre, 2 * radius, thin, image.shape[1:], rng.uniform(0, np.pi))
        top, left = rng.integers(photograph.shape[1:])
        image[:, rows, columns] = photograph[
            :, (top + rows // 2) % photograph.shape[1], (left + columns // 2) % photograph.shape[2]
        ]
    blur = rng.uniform(0.3, 1.8)
    return bin_2x2(gaussian_filter(image, (0, blur, blur)))


def training_images(channels: int) -> list[torch.Tensor]:
    rng = np.random.default_rng(0)
    files = [file for file in bundled_photographs("sketch") if channels == 1 or has_colour(file)]
    photographs = [next(read_blocks(file, colour=True)[0]).astype(np.float32) for file in files]
    halves = [bin_2x2(image) for image in photographs]
    images = []
    for index in range(600):
        source = (halves if index % 2 else photographs)[rng.integers(len(files))]
        if index % 3 == 0:
            image = dead_leaves(source, rng)
        else:
            top, left = (rng.integers(max(1, length - SIDE)) for length in source.shape[1:])
            image = source[:, top : top + SIDE, left : left + SIDE]
        colours = as_colours(image)[..., rng.permutation(3)]
        colours = np.rot90(colours[:: rng.choice([-1, 1])], rng.integers(4))
        colours = 1 - colours if rng.random() < 0.3 else colours
        planes = np.tensordot(colour_basis(3), colours, (1, 2))
        images.append(torch.from_numpy(planes if channels == 3 else planes[0] / 3**0.5).float())
    return images


if __name__ == "__main__":
    channels = {"grey": 1, "colour": 3}[sys.argv[1]]
    torch.manual_seed(0)
    network = ConvolutionalNetwork(channels=channels, traits=2, **EXPLICIT_NETWORK)
    prior = ConvolutionalPrior(network, Layout("pixels", 9, channels=channels), PIXEL_SIGMAS, None, True)
    stage = ScoreMatching(
        prior, training_images(channels), crops=6, crop_side=40, learning_rate=0.003, matrix_rate=0.005
    )
    stage.jitter, real_noise.WHITE = 0.2, 0.5
    bare_trainer(STEPS, torch.device("cpu"), progress=True).fit(stage)
    prior.notes = {"data": "scikit-image's photographs, and generated dead leaves"}
    save_prior(prior, STARTS[channels])
