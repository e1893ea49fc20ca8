"""Denoising score matching: a convolutional prior learns to remove noise from crops of some signals."""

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
from clsgd_lightning.errors import TrainingError, UserError
from clsgd_lightning.noise.collection import evenly
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.signals.dataset import seeded
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.taps import as_planes
from clsgd_lightning.training.muon import MuonAdam
from clsgd_lightning.training.real_noise import with_real_noise
from clsgd_lightning.training.stage import Stage
from clsgd_lightning.training.steps import generator_for, step_loader
from clsgd_lightning.training.threaded_loss import threaded_loss

# In its logarithm, by the number of axes. A denoiser can only estimate the contrast, which varies along a trace.
_CONTRAST_JITTER = {1: 0.25, 2: 0.05}
_GAUGE_WEIGHT = 0.1
_HIGHEST_GAUGE_RATE = 0.01  # of Muon; it has one target for each crop, and at a higher rate misreads correlated noise
_GREY = 0.08  # the share of crops that lose their colour, so that a prior of colours can take one plane too
_ERROR_EXPONENT = 1.6  # a good denoiser's squared error grows about as σ to this, so every σ counts alike
_LOSSES_AVERAGED = 8
_COLLAPSED = 4.0  # times the lowest loss
_EARLIER_COOLING = 0.6  # of checkpoints that state none


class ScoreMatching(Stage):
    """Minimises ‖D(u + σε, σ) − u‖² over crops u, which makes (x − D)/σ² the score of the noisy images.

    Parameters
    ----------
    prior
        The prior that is trained.
    images
        Clean signals, shaped as the prior takes them. A checkpoint does not keep them.
    periodic
        Whether crops may wrap round their borders.
    crops, crop_side
        How many a step takes over all ranks, and their size: side² samples of a trace. Each rank takes at least one.
    learning_rate, matrix_rate
        As for `Stage`.
    seed
        The seed of the crops and the noise.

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
    takes_precision = True
    cooling = 0.85  # the share of the run over which the rate falls
    matrix_decay = 0.1  # keeps the weights small, so that late steps still turn them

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
        layout = prior.layout
        kind = kind_of(layout)
        settings = schema.ScoreMatching(crops=crops, crop_side=crop_side)
        self.crops = max(settings.crops, ranks.world_size())
        self.jitter = _CONTRAST_JITTER[kind.axes]
        self.seed = schema.checked_seed(seed)
        signals = [as_planes(image.cpu(), layout) for image in images]
        contrast = float(np.median([kind.contrast(signal.numpy()) for signal in evenly(signals)])) if images else 0.0
        if contrast and kind.training_contrast:
            signals = [signal * (kind.training_contrast / contrast) for signal in signals]
            contrast = kind.training_contrast
        if contrast:
            prior.estimator = replace(prior.estimator, contrast=contrast)

        def extent(signal: Tensor) -> int:
            return min(signal.shape[-kind.axes :])

        width = settings.crop_side ** (3 - kind.axes)
        width = min(width, max(map(extent, signals), default=width))
        height = width if kind.axes == 2 else 1
        if periodic:
            signals = [pad(signal, (0, width - 1, 0, height - 1), "circular") for signal in signals]
        self.windows = [x.unfold(1, height, 1).unfold(2, width, 1) for x in signals if extent(x) >= width]
        self.areas = torch.tensor([float(windows[0, ..., 0, 0].numel()) for windows in self.windows])

    def _draw(self, step: int) -> tuple[Tensor, ...]:
        """Clean crops, noisy ones, their σ (B, C) and their traits. The root of σ is even over the prior's range."""
        generator = generator_for(self.seed, "crops", step)
        crops = []
        for index in torch.multinomial(self.areas, self.crops, replacement=True, generator=generator).tolist():
            windows = self.windows[index]
            top, left = (int(torch.randint(length, (), generator=generator)) for length in windows.shape[1:3])
            crops.append(windows[:, top, left])
        clean = torch.stack(crops) * torch.exp(self.jitter * torch.randn(self.crops, 1, 1, 1, generator=generator))

        assert self.prior.sigma_range is not None
        low, high = np.sqrt(self.prior.sigma_range)
        quantiles = (torch.arange(self.crops) + torch.rand(self.crops, generator=generator)) / self.crops
        sigma = (low + (high - low) * quantiles) ** 2
        if self.prior.gauge is None:
            sigmas = sigma[:, None]
            if clean.shape[1] > 1:  # each channel has noise of its own
                sigmas = sigmas * torch.exp(0.4 * torch.randn(clean.shape[:2], generator=generator))
            noisy = clean + sigmas[..., None, None] * torch.randn(clean.shape, generator=generator)
            return tuple(map(ranks.own_share, (clean, noisy, sigmas, torch.zeros(self.crops, 2))))
        rng = seeded("real noise", self.seed, step)
        contrast = self.prior.estimator.contrast
        drawn = [with_real_noise(crop, x, contrast, rng) for crop, x in zip(clean.numpy(), sigma.tolist(), strict=True)]
        noisy, sigmas, traits = (torch.from_numpy(np.array(part, np.float32)) for part in zip(*drawn, strict=True))
        is_grey = torch.from_numpy(rng.random(self.crops) < _GREY)
        clean[is_grey, 1:] = noisy[is_grey, 1:] = 0
        sigmas[is_grey, 1:] = self.prior.least_sigma
        return tuple(map(ranks.own_share, (clean, noisy, sigmas, traits)))

    def train_dataloader(self) -> DataLoader[Any]:
        if not self.windows:
            raise UserError("Score matching needs images to train on.")
        return step_loader(self._draw, self.trainer)

    def training_step(self, batch: tuple[Tensor, ...], batch_idx: int) -> Tensor:
        return ranks.sum_over_ranks(threaded_loss(self._summed_loss, batch, self)) / self.crops

    def _summed_loss(self, batch: Sequence[Tensor]) -> Tensor:
        clean, noisy, sigma, traits = batch
        errors = (self.prior.posterior_mean(noisy, sigma, traits) - clean).square().mean(dim=(1, 2, 3))
        # Correlated noise is harder to remove, and must not take the network over.
        losses = errors / sigma[:, 0] ** _ERROR_EXPONENT / (1 + 2 * traits.sum(dim=1))
        if self.prior.gauge is not None:
            log_sigma, read_traits = self.prior.gauge(noisy)
            misreading = (log_sigma - sigma.log()).abs().mean(dim=1) + (read_traits - traits).abs().mean(dim=1)
            losses = losses + _GAUGE_WEIGHT * (misreading - misreading.detach())  # which the curves leave out
        return losses.sum()

    def make_optimizer(self) -> torch.optim.Optimizer:
        optimizer = super().make_optimizer()
        if isinstance(optimizer, MuonAdam) and self.prior.gauge is not None and self.matrix_rate:
            factor = min(1.0, _HIGHEST_GAUGE_RATE / self.matrix_rate)
            optimizer.slowed = dict.fromkeys(self.prior.gauge.parameters(), factor)
        return optimizer

    def rate_at(self, progress: float) -> float:
        return min(1, (1 - progress) / self.cooling)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["clsgd"]["cooling"] = self.cooling

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.cooling = checkpoint["clsgd"].get("cooling", _EARLIER_COOLING)

    def check_fit(self, finished: bool) -> None:
        """A network whose units have died still has a finite loss. Steps' losses vary, so several are averaged."""
        losses = [entry["loss"] for entry in self.history if "loss" in entry]
        if finished and len(losses) >= 4 * _LOSSES_AVERAGED:
            means = np.convolve(losses, np.ones(_LOSSES_AVERAGED), "valid")
            if means[-1] > _COLLAPSED * means.min():
                raise TrainingError(f"Score matching collapsed: its loss rose again. Lower {self.rate_settings}.")
