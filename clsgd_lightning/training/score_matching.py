"""Denoising score matching: a convolutional prior learns to remove noise from crops of some images."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import DataLoader

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import TrainingError, UserError, require_count
from clsgd_lightning.noise.collection import evenly
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.training.stage import Stage
from clsgd_lightning.training.steps import generator_for, step_loader

_CONTRAST_JITTER = 0.05  # in its logarithm; an image's contrast is only estimated when it is denoised
_ERROR_EXPONENT = 1.6  # a good denoiser's squared error grows about as σ to this, so every σ counts alike
_LOSSES_AVERAGED = 8
_COLLAPSED = 4.0  # times the lowest loss
_COOLING = 0.6  # the share of the run over which the rate falls


def _contrast_under_noise(image: Tensor) -> float:
    """As the denoiser will measure it."""
    clean = image.cpu().numpy()
    sigma = 0.1 * contrast_of(clean, 0.0)
    return contrast_of(clean + np.random.default_rng(0).normal(0, sigma, clean.shape), sigma)


class ScoreMatching(Stage):
    """Minimises ‖D(u + σε, σ) − u‖² over crops u, which makes (x − D)/σ² the score of the noisy images.

    Parameters
    ----------
    prior
        What is trained.
    images
        Clean and grey, (H, W) each. A checkpoint does not keep them.
    periodic
        Whether crops may wrap round their borders.
    crops, crop_side
        How many a step takes over all ranks, and their size. Many small steps learn fastest.
    learning_rate, matrix_rate
        As for `Stage`.
    seed
        Of the crops and the noise.

    References
    ----------
    Vincent (2011), doi:10.1162/NECO_a_00142.

    Examples
    --------
    >>> prior = ConvolutionalPrior(ConvolutionalNetwork([8, 8]), Layout("pixels", 9), (0.01, 0.25))
    >>> Trainer(max_steps=5, barebones=True).fit(ScoreMatching(prior, [torch.rand(40, 40)]))
    """

    name = "score_matching"
    rate_settings = "score_matching.learning_rate and score_matching.matrix_rate"

    def __init__(
        self,
        prior: ConvolutionalPrior,
        images: Sequence[Tensor] = (),
        periodic: bool = False,
        crops: int = schema.ScoreMatching.crops,
        crop_side: int = schema.ScoreMatching.crop_side,
        learning_rate: float = schema.ScoreMatching.learning_rate,
        matrix_rate: float | None = schema.ScoreMatching.matrix_rate,
        seed: int = 0,
    ) -> None:
        super().__init__(learning_rate, matrix_rate)
        self.prior = prior.train()
        self.crops = require_count("score_matching.crops", crops, ranks.world_size())
        side = schema.ScoreMatching(crop_side=crop_side).crop_side
        self.side = min(side, max((min(image.shape) for image in images), default=side))
        self.seed = schema.checked_seed(seed)
        if periodic:
            images = [pad(image[None], (0, self.side - 1, 0, self.side - 1), "circular")[0] for image in images]
        large_enough = (image.cpu() for image in images if min(image.shape) >= self.side)
        self.windows = [image.unfold(0, self.side, 1).unfold(1, self.side, 1) for image in large_enough]
        self.areas = torch.tensor([float(windows[..., 0, 0].numel()) for windows in self.windows])
        contrast = float(np.median([_contrast_under_noise(image) for image in evenly(images)])) if images else 0.0
        if contrast:
            prior.estimator = replace(prior.estimator, contrast=contrast)

    def _draw(self, step: int) -> tuple[Tensor, ...]:
        """Clean crops, noisy ones and their σ, whose root is spread evenly over the prior's range."""
        generator = generator_for(self.seed, "crops", step)
        crops = []
        for index in torch.multinomial(self.areas, self.crops, replacement=True, generator=generator).tolist():
            windows = self.windows[index]
            top, left = (int(torch.randint(length, (), generator=generator)) for length in windows.shape[:2])
            crops.append(windows[top, left])
        clean = torch.stack(crops) * torch.exp(_CONTRAST_JITTER * torch.randn(self.crops, 1, 1, generator=generator))

        assert self.prior.sigma_range is not None
        low, high = np.sqrt(self.prior.sigma_range)
        quantiles = (torch.arange(self.crops) + torch.rand(self.crops, generator=generator)) / self.crops
        sigma = (low + (high - low) * quantiles) ** 2
        noisy = clean + sigma[:, None, None] * torch.randn(clean.shape, generator=generator)
        return tuple(map(ranks.own_share, (clean, noisy, sigma)))

    def train_dataloader(self) -> DataLoader[Any]:
        if not self.windows:
            raise UserError("Score matching needs images to train on.")
        return step_loader(self._draw, self.trainer)

    def training_step(self, batch: tuple[Tensor, ...], batch_idx: int) -> Tensor:
        clean, noisy, sigma = batch
        errors = (self.prior.posterior_mean(noisy, sigma) - clean).square().mean(dim=(1, 2))
        return ranks.sum_over_ranks((errors / sigma**_ERROR_EXPONENT).sum()) / self.crops

    def rate_at(self, progress: float) -> float:
        return min(1, (1 - progress) / _COOLING)

    def check_fit(self, finished: bool) -> None:
        """A network whose units have died still has a finite loss. Steps' losses vary, so several are averaged."""
        losses = [entry["loss"] for entry in self.history if "loss" in entry]
        if finished and len(losses) >= 4 * _LOSSES_AVERAGED:
            means = np.convolve(losses, np.ones(_LOSSES_AVERAGED), "valid")
            if means[-1] > _COLLAPSED * means.min():
                raise TrainingError(f"Score matching collapsed: its loss rose again. Lower {self.rate_settings}.")
