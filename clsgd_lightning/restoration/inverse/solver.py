"""The one solver of linear inverse problems: it minimises Σ (Ax − y)²/2s² + λR(x, σ) while σ falls.

It is ADMM with a gradient step on R as its denoiser (Venkatakrishnan, Bouman and Wohlberg, 2013,
doi:10.1109/GlobalSIP.2013.6737048). With noise before each such step, it draws images (Zhu et al., arXiv:2305.08995).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.restoration.inverse.denoiser import PlaneDenoiser

Values = TypeVar("Values", np.ndarray, Tensor)
_RELAXATION = 1.4  # so few iterations need long steps
_LEAST_NOISE = 0.002  # of the contrast, about what 8 bits leave; it keeps the data step well conditioned
_CG_STEPS = 6
_LUCY_STEPS = 50
_FEWEST_COUNTS = 0.1  # expected in a measurement; none at all would weigh infinitely
_DARK = 0.02  # of the contrast; it keeps the slope of √x finite
_SMOOTHNESS = 0.01  # the weight of the first guess's slopes
_MEASURING = 0.6  # the share of the steps in which the image's contrast is measured anew, since it grows with sharpness


class Operator(Protocol):
    """A linear function of planes (…, H, W)."""

    def forward(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...


class Schedule(NamedTuple):
    """σ falls from `start` to `end` times the contrast, and `noise` times σ is added before each denoising step.

    `weight` is λ. The result is the mean of the share `averaged` of the steps. `length` is a factor on their number.
    """

    start: float
    end: float
    weight: float
    noise: float = 0.0
    averaged: float = 0.3
    length: int = 1


LIKELIEST = Schedule(start=0.22, end=0.05, weight=0.65)
MEAN_OF_DRAWS = Schedule(start=0.2, end=0.1, weight=0.6, noise=1.0, averaged=0.85, length=2)
DRAW = Schedule(start=0.2, end=0.03, weight=0.6, noise=1.0, averaged=0.0)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.vdot(a.flatten(), b.flatten()).real


def conjugate_gradients(matrix: Callable[[Tensor], Tensor], right: Tensor, start: Tensor, steps: int) -> Tensor:
    """Returns an x nearer to matrix(x) = right. SciPy's would take every step through the host."""
    x = start.clone()
    direction = residual = right - matrix(x)
    size = first_size = _dot(residual, residual)
    for _ in range(steps):
        if not size > 1e-9 * first_size:
            break
        image = matrix(direction)
        length = size / _dot(direction, image)
        x.addcmul_(direction, length)
        residual = torch.addcmul(residual, image, -length)
        size, earlier = _dot(residual, residual), size
        direction = torch.addcmul(residual, direction, size / earlier)
    return x


def roughness(x: Tensor) -> Tensor:
    """Returns the gradient of ½‖∇x‖², which is minus the Laplacian."""
    total = torch.zeros_like(x)
    for axis in (-2, -1):
        slopes = x.diff(dim=axis)
        total.narrow(axis, 1, slopes.shape[axis]).add_(slopes)
        total.narrow(axis, 0, slopes.shape[axis]).sub_(slopes)
    return total


def contrast_in(x: Tensor) -> float:
    """Returns the range of planes (…, H, W), with that of the real and the imaginary part taken together."""
    parts = (x.real, x.imag) if x.is_complex() else (x,)
    return float(np.linalg.norm([contrast_of(part.cpu().numpy(), 0.0) for part in parts]))


@dataclass(frozen=True)
class Problem:
    """y = Ax + noise, where A passes what it sees at a gain of about 1.

    sigmas: the deviation of each measurement's noise, which is infinite where y holds nothing.
    guess: where to start. floor: a value below which no pixel lies.
    """

    y: Tensor
    operator: Operator
    sigmas: Tensor
    guess: Tensor
    floor: float | None = None

    def contrast(self, x: Tensor) -> float:
        """A few bright spots on nothing have no range between their quantiles, so the extremes count too."""
        return max(contrast_in(x), 0.1 * float((x - x.mean()).abs().max()))

    def deviations(self, x: Tensor, contrast: float) -> Tensor:
        """Returns the noise of each measurement, if x is the image."""
        return self.sigmas.clamp_min(_LEAST_NOISE * contrast)

    def denoised(self, x: Tensor, contrast: float, denoiser: Callable[[Tensor], Tensor]) -> Tensor:
        return self.bounded(contrast * denoiser(x / contrast))

    def scales(self, x: Tensor, contrast: float) -> Tensor | float:
        """Returns what σ = 1 in the denoiser's image is in x."""
        return contrast

    def bounded(self, x: Tensor) -> Tensor:
        return x if self.floor is None else x.clamp_min(self.floor)

    def finished(self, x: Tensor) -> Tensor:
        return self.bounded(x)


@dataclass(frozen=True)
class Counts(Problem):
    """y also has shot noise, of variance `count`·Ax, where `count` is the worth of one. Weights from the latest x make
    least squares stationary where Poisson's likelihood is. R sees √x, so that a spot may be as sharp as it is bright.
    """

    floor: float | None = 0.0
    count: float = 1.0

    @classmethod
    def of(cls, y: Tensor, operator: Operator, sigmas: Tensor, guess: Tensor, count: float) -> "Counts":
        """Starts from Richardson–Lucy's estimate, since few steps of ADMM would not get as sharp."""
        known = sigmas.isfinite().to(y)
        coverage, level = operator.adjoint(known), float(guess.abs().mean())
        if not level or float(coverage.min()) < -1e-3 * float(coverage.max()):  # it is no operator of light
            return cls(y, operator, sigmas, guess, count=count)
        x, is_seen = torch.full_like(guess, level), coverage > 1e-3 * coverage.max()
        for _ in range(_LUCY_STEPS):
            ratios = operator.adjoint(known * y.clamp_min(0) / operator.forward(x).clamp_min(1e-3 * count))
            x = torch.where(is_seen, x * ratios.clamp_min(0) / coverage, guess.clamp_min(0))
        return cls(y, operator, sigmas, x, count=count)

    def contrast(self, x: Tensor) -> float:
        return max(contrast_in(x), 0.7 * float(x.max()))

    def deviations(self, x: Tensor, contrast: float) -> Tensor:
        expected = self.operator.forward(x).clamp_min(0) + _FEWEST_COUNTS * self.count
        return (self.sigmas**2 + self.count * expected).sqrt()

    def denoised(self, x: Tensor, contrast: float, denoiser: Callable[[Tensor], Tensor]) -> Tensor:
        roots = (x.clamp_min(0) / contrast + _DARK).sqrt() + x.clamp_max(0) / (2 * contrast * _DARK**0.5)
        return self.bounded(contrast * (denoiser(roots).clamp_min(0) ** 2 - _DARK))

    def scales(self, x: Tensor, contrast: float) -> Tensor | float:
        return 2 * contrast * (x.clamp_min(0) / contrast + _DARK).sqrt()

    def finished(self, x: Tensor) -> Tensor:
        """Its likeliest multiple explains all of the light, and no more."""
        x, known = self.bounded(x), self.sigmas.isfinite()
        return x * ((known * self.y).sum() / (known * self.operator.forward(x)).sum()).nan_to_num(1, 1, 1)


def smoothest(y: Tensor, operator: Operator, known: Tensor, start: Tensor) -> Tensor:
    """Returns a smooth image that fits the measurements where they are `known`."""

    def matrix(x: Tensor) -> Tensor:
        return operator.adjoint(known * operator.forward(x)) + _SMOOTHNESS * roughness(x)

    return conjugate_gradients(matrix, operator.adjoint(known * y), start, 40)


def pnp_admm(
    prox_data: Callable[[Values, float, Values], Values],
    denoiser: Callable[[Values, float, int], Values],
    x0: Values,
    sigmas: Sequence[float],
) -> Values:
    """Plug-and-play ADMM. For each σ: x ← prox(z − u), relaxed; z ← D(x + u, σ); u ← u + x − z.

    Parameters
    ----------
    prox_data
        (anchor, σ, the last x) → the x that fits the data, pulled towards the anchor.
    denoiser
        (x, σ, the step's number) → z.
    x0
        The first guess.
    sigmas
        The denoiser's noise level at each step.

    Returns
    -------
    array or tensor
        The last z.

    Examples
    --------
    >>> fit_twos = lambda anchor, sigma, guess: (2 + anchor) / 2
    >>> shrink = lambda x, sigma, step: x / 2
    >>> pnp_admm(fit_twos, shrink, np.zeros(1), [1.0] * 30).round(3)
    array([1.])
    """
    x = z = x0
    dual = 0 * x0
    for step, sigma in enumerate(sigmas):
        x = prox_data(z - dual, sigma, x)
        relaxed = z + _RELAXATION * (x - z)
        z = denoiser(relaxed + dual, sigma, step)
        dual += relaxed - z
    return z


@torch.no_grad()
def solve(
    problem: Problem,
    denoiser: PlaneDenoiser,
    steps: int,
    schedule: Schedule = LIKELIEST,
    seed: int = 0,
    progress: Progress | None = None,
) -> Tensor:
    """Returns x, in the shape of the problem's guess."""
    y, operator, steps = problem.y, problem.operator, steps * schedule.length
    generator = torch.Generator().manual_seed(seed)
    estimate, count = problem.guess, 0
    total, correction = torch.zeros_like(estimate), torch.zeros_like(estimate)
    if not (contrast := problem.contrast(estimate)):
        return estimate

    def prox_data(anchor: Tensor, sigma: float, _: Tensor) -> Tensor:
        """Minimises Σ (Ax − y)²/s² + λ‖c‖², where x = anchor + σ·c. It starts from the last correction."""
        nonlocal correction, count
        scales = sigma * problem.scales(estimate, contrast)
        weights = problem.deviations(estimate, contrast) ** -2 / schedule.weight

        def pull(misfit: Tensor) -> Tensor:
            return scales * operator.adjoint(weights * misfit)

        def matrix(c: Tensor) -> Tensor:
            return pull(operator.forward(scales * c)) + c

        right = pull(y - operator.forward(anchor))
        correction = scales * conjugate_gradients(matrix, right, correction / scales, _CG_STEPS)
        x = anchor + correction
        if sigma <= levels[round((1 - schedule.averaged) * steps)]:
            total.add_(x)
            count += 1
        return x

    def denoise(x: Tensor, sigma: float, step: int) -> Tensor:
        nonlocal estimate, contrast
        if step == steps:  # the last step only fits the data
            return x
        if schedule.noise:
            parts = 2**0.5 if x.is_complex() else 1.0
            noise = torch.randn(x.shape, generator=generator, dtype=x.dtype).to(x.device)
            x = x + parts * schedule.noise * sigma * problem.scales(estimate, contrast) * noise
        estimate = problem.denoised(x, contrast, partial(denoiser, sigma=sigma, shift=step))
        if step % 4 == 3 and step < _MEASURING * steps:
            contrast = problem.contrast(estimate) or contrast
        if progress:
            progress(1 / steps)
        return estimate

    levels = np.geomspace(schedule.start, schedule.end, steps + 1).tolist()
    pnp_admm(prox_data, denoise, problem.guess, levels)
    return problem.finished(total / count)
