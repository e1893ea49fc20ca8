"""Undoing what denoising takes from measurements: gratings and stars, a stack's still edges, and its transients.

What was removed is regressed on the estimate, place by place, and the part that it explains is given back. This is
related to twicing and to refitting (Deledalle, Papadakis, Salmon and Vaiter, 2017, doi:10.1137/16M1080318).
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from clsgd_lightning.noise.gratings import give_back_gratings
from clsgd_lightning.restoration.image.filters import Filter, filtered
from clsgd_lightning.restoration.image.stars import give_back_stars

_TAPS = (1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16)
_BLUR = dict.fromkeys((-2, -1), Filter((_TAPS,), (-2,), "symmetric"))
_BLUR_GAIN = sum(tap**2 for tap in _TAPS) ** 2  # on the variance of white noise
_AGAINST_NEIGHBOURS = Filter(((-0.5, 1.0, -0.5),), (-1,), "symmetric")
_RARE = 60.0  # times the usual power at a place
_MOVING = 0.02  # the usual squared step between slices, above which a place does not stand still
_STILL_MARGIN = 1.35  # on the noise's variance; less gives back more, and more noise with it
_FAINT_EDGE = 2.0  # variances below which an edge is not trusted, for still ones and for transients
_FAINT_TRANSIENT = 0.15
_LARGE_JUMP = 400.0  # beyond it, a transient loses no more
_TRUST_IN_JUMPS = 10.0  # more keeps traces truer, and pixels noisier


def _local_mean(values: Tensor) -> Tensor:
    return filtered(filtered(values, _BLUR), _BLUR)


def _still_part(change: Tensor, estimate: Tensor) -> Tensor:
    """(H, W): the signal that all slices of a change (Z, H, W) share. Most of it is the contrast that edges lost."""
    mean = change.mean(dim=0)
    noise = 1 / len(change)
    edges = estimate.mean(dim=0)
    edges -= _local_mean(edges)
    part = edges * _local_mean(mean * edges) / (_local_mean(edges.square()) + _FAINT_EDGE * noise)
    rest = mean - part
    part += rest * (1 - _STILL_MARGIN * noise / _local_mean(rest.square()).clamp_min(1e-12)).clamp_min(0)
    motion = _local_mean(estimate.diff(dim=0).square_().median(dim=0).values)
    return part / (1 + (motion / _MOVING) ** 2)


def _transient_part(change: Tensor, estimate: Tensor) -> Tensor:
    """(Z, H, W): the signal in a change, which is expected where the estimate jumps from one slice to the next."""
    coarse, guide = (filtered(avg_pool2d(x, 2, ceil_mode=True), _BLUR) for x in (change, estimate))
    noise = _BLUR_GAIN / 4
    steps = guide.diff(dim=0).square_()
    jumps = torch.maximum(torch.cat([steps[:1], steps]), torch.cat([steps, steps[-1:]])).clamp_max(_LARGE_JUMP * noise)
    # How much a jump says of the loss is measured. In a volume that changes smoothly, it says nothing.
    excess = (jumps * (coarse.square() - noise)).sum() / jumps.square().sum().clamp_min(1e-12)
    signal = _TRUST_IN_JUMPS * excess.clamp(0, 1) * jumps
    part = signal / (signal + noise) * (2 * coarse - filtered(coarse, _BLUR))
    return interpolate(part[None], scale_factor=2, mode="bilinear")[0, :, : change.shape[1], : change.shape[2]]


def _edges_of_transients(change: Tensor, estimate: Tensor) -> Tensor:
    """(Z, H, W): the part of a change that has the shape of what the estimate shows in one slice alone."""
    edges = filtered(estimate, {0: _AGAINST_NEIGHBOURS})
    edges -= _local_mean(edges)
    power = _local_mean(edges.square()) + 1e-9
    is_rare = (1 - _RARE * (power.median(dim=0).values + 1e-3) / power).clamp_min(0)
    return edges * is_rare * _local_mean(change * edges) / (power + _FAINT_TRANSIENT)


def refit(change: Tensor, noisy: Tensor) -> None:
    """Mends a `change` to `noisy` slices (Z, H, W). Both are in units of σ, and the noise is white."""
    if len(change) < 4:  # more slices show what is faint by themselves
        for plane, own in zip(change, noisy, strict=True):
            give_back_gratings(plane.numpy(), own.numpy())
            give_back_stars(plane, own)
    if len(change) < 4 or min(change.shape[1:]) < 16:
        return
    change -= _still_part(change, noisy + change)
    change -= _transient_part(change, noisy + change)
    change -= _edges_of_transients(change, noisy + change)
