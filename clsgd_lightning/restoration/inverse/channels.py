"""Restoring channels whose noise is known: the degradation that they bear out, the solution, and its check."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.priors.choices import QUALITY_NAMES
from clsgd_lightning.priors.file import default_prior, is_packaged
from clsgd_lightning.restoration.inverse.checks import Findings, is_misfit, likelier_kernel, most_ringing, ringing
from clsgd_lightning.restoration.inverse.denoiser import PlaneDenoiser
from clsgd_lightning.restoration.inverse.ensemble import restored
from clsgd_lightning.restoration.inverse.evidence import Periodogram, ShotNoise, busiest_crop
from clsgd_lightning.restoration.inverse.operators import Convolution, Degradation, Masking
from clsgd_lightning.restoration.inverse.solver import Counts, Problem, solve
from clsgd_lightning.restoration.options import Options

CHECKED_SIDE = 1024
LEAST_SIGMA = 0.004  # of the contrast
_STEPS = dict(zip(QUALITY_NAMES, (8, 14, 40), strict=True))


@dataclass(frozen=True)
class Task:
    """How to restore, and what is found on the way. With a seed for a `draw`, the result is one plausible image."""

    options: Options
    findings: Findings = field(default_factory=Findings)
    draw: int | None = None


class _InBasis(NamedTuple):
    """A degradation, and then a change to the planes in which the noise is independent."""

    degradation: Degradation
    basis: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return torch.tensordot(self.basis, self.degradation.forward(x), 1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.degradation.adjoint(torch.tensordot(self.basis.T, y, 1))


class Channels(NamedTuple):
    """Channels (C, H, W) that are restored together. `sigmas` are those of `basis`·channels, and `zero` is black."""

    values: np.ndarray
    sigmas: np.ndarray
    basis: np.ndarray
    zero: float | None
    shot_noise: ShotNoise | None

    def plane(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the brightness, and its noise."""
        return np.tensordot(self.basis[0], self.values, 1), self.sigmas[0]

    def problem(self, operator: Degradation, device: torch.device) -> tuple[Problem, float]:
        """Returns it, and the level that it measures the image from."""
        values, sigmas, basis = (_on_cpu(x).to(device) for x in (self.values, self.sigmas, self.basis))
        if isinstance(operator, Masking):  # its known pixels are denoised apart, so the noise's colour matters little
            masking = Masking(sigmas[0].isfinite().cpu().numpy(), device)
            return Problem(values, masking, sigmas[:1], masking.first_guess(values), self.zero), 0.0
        if self.shot_noise:
            count, black, dark_noise = self.shot_noise
            light, sigmas = values - black, sigmas.masked_fill(sigmas.isfinite(), dark_noise)
            return Counts.of(light, operator, sigmas, operator.first_guess(light), count), black
        y = torch.tensordot(basis, values, 1)
        return Problem(y, _InBasis(operator, basis), sigmas, operator.first_guess(values), self.zero), 0.0


def _on_cpu(planes: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(planes, np.float32))


def _degraded_again(result: np.ndarray, blur: Convolution) -> np.ndarray:
    return blur.forward(blur.extended(result[None]))[0].numpy()


def _ringing_in(y: np.ndarray, sigmas: np.ndarray, crop: tuple[slice, ...], kernel: np.ndarray) -> float:
    """Asks the prior of patches. A network regains so much of blurred print that it looks like ringing."""
    blur, part = Convolution(kernel), _on_cpu(y[crop][None])
    if not np.isfinite(sigmas[crop]).any():
        return 0.0
    problem = Problem(part, blur, _on_cpu(sigmas[crop]), blur.first_guess(part))
    result = blur.visible(solve(problem, PlaneDenoiser(default_prior()), _STEPS["default"]))[0].numpy()
    return ringing(result, _degraded_again(result, blur))


def _reconsidered(
    y: np.ndarray, sigmas: np.ndarray, operator: Degradation, findings: Findings
) -> tuple[Degradation, float]:
    """Returns the degradation that a plane (H, W) bears out, and by how many pixels to smooth the result."""
    if isinstance(operator, Masking) or min(y.shape) < 32:
        return operator, 0.0
    if operator.stride > 1:
        if not Periodogram(y).is_aliased(float(np.median(sigmas[np.isfinite(sigmas)]))):
            return operator, 0.0
        findings.notes.append("The image seems to have been reduced without antialiasing, so it is not sharpened.")
        # Which pixel of each square was kept cannot be known, and smoothing allows for that.
        return Convolution(np.full((operator.stride,) * 2, operator.stride**-2.0), operator.stride), operator.stride / 3

    if (rival := likelier_kernel(y, operator.kernel, partial(_ringing_in, y, sigmas))) is None:
        return operator, 0.0
    findings.doubts.append(rival[1])
    return Convolution(rival[0], wraps=operator.wraps), 0.0


def _trust_in(result: np.ndarray, group: Channels, operator: Convolution, findings: Findings) -> float:
    """Returns the share of the change to keep, after the check of a plane. It is less than 1 only if that rings."""
    y, sigmas = group.plane()
    crop, stride = busiest_crop(y, CHECKED_SIDE), operator.stride
    y, result = y[crop], result[tuple(slice(stride * span.start, stride * span.stop) for span in crop)]
    degraded = _degraded_again(result, Convolution(operator.kernel, stride))
    rows, columns = (size // 2 // stride for size in operator.kernel.shape)
    inside = np.zeros(y.shape, bool)
    inside[rows : y.shape[0] - rows, columns : y.shape[1] - columns] = True
    sigmas = np.where(inside, sigmas[crop], np.inf)
    compared = [result, degraded]
    if group.shot_noise:  # a spot's variation grows as it is sharpened, and that of its root does not
        compared = [np.sqrt((x - group.shot_noise.black).clip(0)) for x in compared]
    excess = ringing(compared[0], compared[1], inside) / most_ringing(operator.kernel) if stride == 1 else 0
    if excess > 1:
        second_opinion = _ringing_in(*group.plane(), busiest_crop(group.values[0]), operator.kernel)
        excess = min(excess, second_opinion / most_ringing(operator.kernel))
    if excess > 1:
        findings.doubts.append(
            "The result rings, so only a part of the blur was undone. "
            "The kernel may be too wide, flipped or of another image, or --sigma too low."
        )
        return 0.6 / excess**2
    if np.isfinite(sigmas).any() and is_misfit(y, degraded, sigmas.clip(LEAST_SIGMA * contrast_of(y, 0.0))):
        findings.doubts.append(
            "The result, degraded again, does not match the input. Check the degradation and --sigma."
        )
    return 1.0


def restored_channels(
    groups: list[Channels], operator: Degradation, task: Task, progress: Progress | None
) -> np.ndarray:
    """Returns the channels (C, H, W) of all groups."""
    findings, options = task.findings, task.options
    operator, smoothing = _reconsidered(*groups[0].plane(), operator, findings)
    prior = None if smoothing or is_packaged(options.prior) else options.prior
    steps = _STEPS[options.quality or options.prior.estimator.quality]
    results = []
    for group in groups:
        problem, black = group.problem(operator, options.prior.device)
        own_steps = 2 * steps if group.shot_noise else steps  # spots sharpen slowly
        tick = part_of(progress, 1 / len(groups))
        x, own_share = restored(problem, prior, own_steps, task.draw, tick)
        result = operator.visible(x).cpu().numpy() + black
        if prior is not None:
            findings.notes.append(f"{own_share:.0%} of the result is from this prior.")
        if isinstance(operator, Convolution) and task.draw is None:
            trust = _trust_in(np.tensordot(group.basis[0], result, 1), group, operator, findings)
            result = result if trust == 1 else group.values + trust * (result - group.values)
        results += list(ndimage.gaussian_filter(result, (0, smoothing, smoothing)))
    return np.stack(results)
