"""Denoising vectors one by one: the posterior mean, and the paper's variational problem."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad, scaled_dot_product_attention

from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.signals.kind import kind_of

VectorDenoiser = Callable[[Tensor], Tensor]
TILE = 2048  # vectors denoised at once; more leave the processor's cache
_ATTENTION_STEP = 16  # its kernels are fastest at widths that are multiples of this
_QUERIES_AT_ONCE = 512  # a device without such a kernel stores their weights
_VARIATIONAL_STEPS = 50


def gain_into_range(prior: Prior, sigma: float) -> float:
    """The factor on signal and noise that brings σ into the prior's range.

    The statistics of images and sounds change little with their contrast, so this costs little.
    """
    low, high = prior.sigma_range or (sigma, sigma)
    return min(max(sigma, low), high) / sigma


def vector_denoiser(prior: Prior, sigma: float) -> VectorDenoiser:
    """The prior's own estimator for noise σ, from noisy vectors (P, d) to estimates (P, d)."""
    method = prior.estimator.method
    strength = prior.estimator.strength(sigma)
    if method == "variational":
        metric = _data_metric(prior)
        return lambda noisy: variational(prior, noisy, 2 * sigma**2 * strength, sigma, metric)
    if prior.sigma_range is not None and not prior.draws_own_grid:
        # Tweedie's formula: E[u | v] = v − σ²∇R(v, σ).
        return lambda noisy: noisy.add(prior.gradient(noisy, sigma), alpha=-strength * sigma**2)
    mean = _quadrature(prior, sigma)
    return lambda noisy: noisy.lerp(mean(noisy), strength)


def _data_metric(prior: Prior) -> Tensor | None:
    covariance = kind_of(prior.layout).noise_covariance(prior.layout) if prior.estimator.whiten_bands else None
    return None if covariance is None else torch.from_numpy(covariance).inverse().to(prior.device)


def variational(prior: Prior, noisy: Tensor, weight: float, sigma: float, metric: Tensor | None = None) -> Tensor:
    """Minimises ‖u − v‖² + λR(u) for each row v, from u = v. σ only sets the length of the steps.

    With a `metric` M (d, d), the first term is (u − v)ᵀM(u − v).
    Adam, since a ReLU network's gradient jumps and its curvature is unknown.
    """
    smoothing = prior.sigma_range[0] if prior.sigma_range else 0.0
    estimate = noisy.detach().clone()
    optimizer = torch.optim.Adam([estimate], betas=(0.6, 0.9), eps=1e-6 * sigma)
    for step in range(_VARIATIONAL_STEPS):
        optimizer.param_groups[0]["lr"] = 0.1 * sigma * (1 + math.cos(math.pi * step / _VARIATIONAL_STEPS))
        misfit = estimate - noisy if metric is None else (estimate - noisy) @ metric
        estimate.grad = 2 * misfit + weight * prior.gradient(estimate, smoothing)
        optimizer.step()
    return estimate.detach()


@torch.no_grad()
def _quadrature(prior: Prior, sigma: float) -> VectorDenoiser:
    """E[u | v] as a weighted sum of nodes. That is attention, whose fused kernel never stores the weights."""
    nodes, log_weights = prior.quadrature()
    d = nodes.shape[1]
    constants = log_weights - nodes.square().sum(dim=1) / (2 * sigma**2)

    def widened(rows: Tensor) -> Tensor:
        return pad(rows, (0, (d // _ATTENTION_STEP + 1) * _ATTENTION_STEP - rows.shape[1]))[None, None]

    keys, values = widened(torch.cat([nodes / sigma**2, constants[:, None]], dim=1)), widened(nodes)

    def mean(noisy: Tensor) -> Tensor:
        queries = widened(pad(noisy, (0, 1), value=1.0))
        return scaled_dot_product_attention(queries, keys, values, scale=1.0)[0, 0, :, :d]

    return lambda noisy: torch.cat([mean(tile) for tile in noisy.split(_QUERIES_AT_ONCE)])
