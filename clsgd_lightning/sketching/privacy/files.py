"""The private moments and sketch of images or sounds, whose unit is a file. Every file counts alike."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.dct import frame_basis
from clsgd_lightning.errors import UserError
from clsgd_lightning.signals.dataset import Dataset, SkippedDataWarning
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.privacy.budget import Accountant, Privacy
from clsgd_lightning.sketching.privacy.mean import Batches, MeanEstimator, Round, replayed
from clsgd_lightning.sketching.sketch import ChunkFeatures, Moments, Sketch, require_like

_VECTORS_IN_A_FILE = 2048  # with fewer, files' sketches would lie further apart by chance, and need more noise
_FOR_MOMENTS = (Round(0.02, 0.02, 0.5), Round(0.02, 0.03, 0.8))
_FOR_THE_DIRECTIONS = (Round(0.015, 0.025, 0.5), Round(0.03, 0.12, 0.85))
_FOR_THE_RADIUS = 0.03
_INSIDE = 0.7  # of the files; clipping more lowers the noise, and favours typical files
_USUAL_LOG_VARIANCE = -5.0
_BRIGHTNESS_WEIGHT = 10.0  # so that it varies about as much as the logarithms beside it
_SCALES = (0.0, 0.05, 0.15, 0.4, 1.0, 3.0)
_BRIGHTNESSES = 32
_MOST_DIRECTIONS = 32


def _octaves(layout: Layout) -> tuple[Tensor, Tensor]:
    """The basis (d, d) that takes vectors to DCT coefficients, and the octave (d,) of each."""
    d = layout.dimension
    shape: tuple[int, ...] = layout.patch if kind_of(layout).axes == 2 else (d,)
    basis, blocks = torch.eye(d), 1
    if kind_of(layout).is_convolutional:  # each scale of each channel has octaves of its own
        shape, blocks = layout.window, layout.channels * len(layout.strides)
        basis = torch.block_diag(*[torch.kron(*map(frame_basis, shape))] * blocks)
    radii = np.linalg.norm(np.indices(shape), axis=0).ravel()[-d // blocks :]
    octaves = np.unique(np.floor(np.log2(radii.clip(0.5)) + 1e-9), return_inverse=True)[1]
    return basis.double(), torch.from_numpy(np.add.outer(np.arange(blocks) * (octaves.max() + 1), octaves).ravel())


def _brightness(layout: Layout) -> Tensor:
    """(d,): 1 on the taps that a change of brightness moves, which are those of an image's first channel."""
    taps = torch.zeros(len(layout.strides), layout.channels, layout.dimension // len(layout.strides) // layout.channels)
    taps[:, 0] = layout.kind == "pixels"
    return taps.flatten().double()


def _usual_directions(frequencies: Tensor, layout: Layout, moments: Moments) -> Tensor:
    """(2m, k), orthonormal: most of any file's sketch is a sum of those of Gaussians of some brightness and scale."""
    frequencies = frequencies.double()
    covariance = moments.covariance
    phases = torch.zeros(1, len(frequencies)).double()
    if layout.kind == "pixels":
        levels = torch.linspace(float(moments.low.min()), float(moments.high.max()), _BRIGHTNESSES).double()
        phases = levels[:, None] * (frequencies @ _brightness(layout))
    spreads = ((frequencies @ covariance) * frequencies).sum(dim=1)
    atoms = torch.cat([torch.exp(-0.5 * scale * spreads - 1j * phases) for scale in _SCALES])
    return torch.linalg.svd(torch.view_as_real(atoms).flatten(1), full_matrices=False).Vh[:_MOST_DIRECTIONS].T


class Files:
    unit = "file"
    frequencies_for_each = 14.0  # unit, at a noise multiplier of 1
    fewest = 150  # units, likewise
    share_for_count = 0.02

    def __init__(self, dataset: Dataset, privacy: Privacy, like: Sketch | None, device: torch.device) -> None:
        if privacy.bounds is not None:
            raise UserError("privacy.bounds is for tables. Images and sounds need none.")
        dataset.each_by_itself()
        survey = dataset.survey()
        if like is not None:
            require_like(like, survey.layout)
        self.dataset = dataset
        self.symmetric = like.symmetric if like else survey.symmetric
        self.survey = replace(survey, noise_sigma=dataset.given_noise_level(), symmetric=self.symmetric)
        self.device = device

    def _vectors_of(self, part: int) -> list[Tensor]:
        survey = self.survey
        if survey.counts and not survey.counts[part]:
            return []
        keep = min(1.0, _VECTORS_IN_A_FILE / survey.counts[part]) if survey.counts else 1.0
        try:
            return [chunk for chunk in self.dataset.read(part, replace(survey, keep=keep), 0) if len(chunk)]
        except Exception as error:  # whatever one file does, the others' sketch must come out
            warnings.warn(f"A file is skipped: {error}", SkippedDataWarning, stacklevel=2)
            return []

    def _each(self, describe: Callable[[Tensor], Tensor]) -> Batches:
        """One vector for each file, which depends on that file alone."""
        survey = self.survey

        def batches() -> Iterator[Tensor]:
            for part in range(ranks.rank(), len(survey.parts), ranks.world_size()):
                if chunks := self._vectors_of(part):
                    yield describe(torch.cat(chunks))[None]

        return replayed(batches)

    def count(self, accountant: Accountant) -> float:
        readable = np.count_nonzero(self.survey.counts) if self.survey.counts else len(self.survey.parts)
        return float(accountant.release(torch.tensor([float(readable)]), 1, self.share_for_count))

    def vectors_in(self, units: float) -> int:
        return round(units) * _VECTORS_IN_A_FILE

    def noise_sigma(self, layout: Layout) -> float:
        return self.survey.noise_sigma

    def moments(self, estimator: MeanEstimator, like: Sketch | None) -> tuple[Layout, Moments]:
        """A whole covariance would cost too much. This one has a variance for each octave."""
        layout = self.survey.layout
        if like is not None and like.guarantee is not None:
            return layout, Moments(like.mean, like.second_moment - like.mean.outer(like.mean), like.low, like.high)
        basis, octaves = _octaves(layout)
        lit = _brightness(layout)
        has_means = bool(lit.any())

        def describe(vectors: Tensor) -> Tensor:
            brightness = (vectors.double() @ lit).mean() / lit.sum().clamp_min(1)
            powers = ((vectors.double() - brightness * lit) @ basis.T).square().mean(dim=0)
            variances = torch.bincount(octaves, powers) / torch.bincount(octaves)
            return torch.cat([_BRIGHTNESS_WEIGHT * (brightness[None] - 0.5 * has_means), (variances + 1e-7).log()])

        usual = torch.tensor([0.0] + [_USUAL_LOG_VARIANCE] * (int(octaves.max()) + 1), dtype=torch.float64)
        released = estimator.mean(self._each(describe), usual, 1000.0, _FOR_MOMENTS)[0]
        covariance = basis.T @ (released[1:].clamp(-16, 4).exp()[octaves, None] * basis)
        brightness = float(released[0]) / _BRIGHTNESS_WEIGHT + 0.5 if has_means else 0.0
        mean = brightness * lit
        low, high = (mean + reach * covariance.diag().sqrt() for reach in (-6, 6))
        if has_means and layout.channels == 1 and 0 < brightness < 1:
            margin = 3 * self.survey.noise_sigma
            low, high = low.clamp_min(-margin), high.clamp_max(1 + margin)
        return layout, Moments(mean, covariance, low, high)

    def values(
        self, estimator: MeanEstimator, frequencies: Tensor, layout: Layout, moments: Moments, like: Sketch | None
    ) -> tuple[Tensor, float]:
        """Files' sketches differ mostly along a few directions, by brightness and contrast.

        Those are released apart, so that the rest, which has nearly all the noise, can be clipped closely.
        """
        waves = ChunkFeatures(frequencies, device=self.device)
        sketches = self._each(lambda vectors: torch.view_as_real(waves.mean(vectors.to(self.device))).flatten().float())
        bound = 2 * math.sqrt(len(frequencies))
        directions = _usual_directions(frequencies, layout, moments)
        start = torch.view_as_real(like.values).flatten().double() if like else torch.zeros(len(directions)).double()

        def across(vectors: Tensor) -> Tensor:
            return vectors - vectors @ directions @ directions.T

        def coordinates() -> Iterator[Tensor]:
            return (sketch.double() @ directions for sketch in sketches())

        def remainders() -> Iterator[Tensor]:
            return (across(sketch.double()) for sketch in sketches())

        along, noise_along = estimator.mean(coordinates, start @ directions, bound, _FOR_THE_DIRECTIONS)
        left = estimator.accountant.left - 2 * _FOR_THE_RADIUS
        rounds = (Round(_FOR_THE_RADIUS, 0.4 * left, _INSIDE), Round(_FOR_THE_RADIUS, 0.6 * left, _INSIDE))
        rest, noise = estimator.mean(remainders, across(start), bound, rounds)
        return directions @ along + across(rest), math.sqrt(noise**2 + noise_along**2 * len(along) / len(rest))
