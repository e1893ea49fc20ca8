"""One pass of a convolutional prior over traces."""

import numpy as np
import torch

from clsgd_lightning.noise.traces import contrast_of_trace
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.restoration.image.convolution import LARGEST_CHANGE
from clsgd_lightning.restoration.vectors import gain_into_range
from clsgd_lightning.signals.traces import without_baseline

_TILE = 8192  # samples on the CPU; more leave the cache


@torch.no_grad()
def with_prior(noisy: np.ndarray, prior: ConvolutionalPrior, margin: int) -> np.ndarray:
    """Float32 traces (C, T) with white noise of σ = 1, of which `margin` samples at each end only serve as context."""
    level = np.stack([without_baseline(trace) for trace in noisy]).astype(np.float32)
    sigmas = [prior.estimator.contrast / contrast_of_trace(trace[margin:-margin], 1.0) for trace in level]
    sigma = torch.tensor([[x * gain_into_range(prior, x)] for x in sigmas], device=prior.device)
    strength = prior.estimator.strength(float(sigma.mean()))
    scaled = torch.from_numpy(level).to(prior.device) * sigma
    result = noisy.copy()
    end = noisy.shape[1] - margin
    tile = _TILE if scaled.is_cpu else end
    reach = min(prior.reach, margin)
    for start in range(margin, end, tile):
        stop = min(start + tile, end)
        part = scaled[:, start - reach : stop + reach]
        change = (prior.posterior_mean(part[None], sigma.T)[0] - part)[:, reach:-reach] / sigma
        result[:, start:stop] += strength * change.nan_to_num().clamp(-LARGEST_CHANGE, LARGEST_CHANGE).cpu().numpy()
    return result
