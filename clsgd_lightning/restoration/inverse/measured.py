"""A user's own operator and measurements, checked and brought to the solver's form."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import Tensor

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.images.axes import has_channels
from clsgd_lightning.priors.choices import QUALITY_NAMES
from clsgd_lightning.priors.file import is_packaged
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.inverse.checks import Findings
from clsgd_lightning.restoration.inverse.ensemble import restored
from clsgd_lightning.restoration.inverse.solver import Counts, Problem, contrast_in, smoothest
from clsgd_lightning.restoration.options import Options

Function = Callable[[Tensor], Tensor]
_STEPS = dict(zip(QUALITY_NAMES, (16, 40, 100), strict=True))
_NOT_LINEAR = 1e-3
_NOT_ADJOINT = 0.05  # projectors and back-projectors of tomography often differ by a percent
_MISFIT = 3.0  # in σ
_VISIBLE_MISFIT = 0.05  # of the measurements
_UNDERSHOOT = 0.05  # of the contrast: how far below zero the first guess of a positive image reaches


@dataclass(frozen=True)
class _Pair:
    forward: Function
    adjoint: Function

    def times(self, factor: float) -> "_Pair":
        return _Pair(lambda x: factor * self.forward(x), lambda y: factor * self.adjoint(y))


def _tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().resolve_conj()
    array = np.ma.filled(values.astype(np.result_type(values, float)), np.nan) if np.ma.is_masked(values) else values
    array = np.asarray(array)
    if array.dtype.kind not in "buifc":
        raise UserError(f"The measurements and the image must hold numbers, and not {array.dtype}.")
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))


def _norm(values: Tensor) -> float:
    """In a way that neither overflows nor underflows."""
    top = float(values.abs().max())
    return top * float((values / top).norm()) if top else 0.0


def _by_autograd(function: Function, image: Tensor) -> _Pair:
    with torch.inference_mode(False), torch.enable_grad():
        origin = torch.zeros(image.shape, dtype=image.dtype, device=image.device, requires_grad=True)
        remedy = "Write it in torch, or give operator=(forward, adjoint)."
        try:
            output = function(origin)
        except (RuntimeError, TypeError) as error:
            raise UserError(f"The operator fails on a tensor like start: {error} {remedy}") from error
    if not isinstance(output, Tensor) or not output.requires_grad:
        raise UserError(f"The operator is not differentiable. {remedy}")

    def adjoint(y: Tensor) -> Tensor:
        return torch.autograd.grad(output, origin, y.to(output.dtype).contiguous(), retain_graph=True)[0]

    return _Pair(function, adjoint)


def _pair_of(operator: Any, image: Tensor, y: Tensor, takes_tensors: bool) -> _Pair:
    """Returns A and its adjoint, between tensors like the image and like y."""
    if isinstance(operator, LinearOperator | np.ndarray) or issparse(operator):
        matrix = aslinearoperator(operator)
        if matrix.shape != (y.numel(), image.numel()):
            raise UserError(f"The operator has shape {matrix.shape}, and y and start need {y.numel(), image.numel()}.")
        operator = (lambda x: matrix.matvec(x.ravel()).reshape(y.shape), lambda z: matrix.rmatvec(z.ravel()))
        takes_tensors = False
    if isinstance(operator, tuple | list) and len(operator) == 2 and all(map(callable, operator)):
        forward, adjoint = (
            function if takes_tensors else lambda x, own=function: own(x.cpu().numpy()) for function in operator
        )
        pair = _Pair(forward, adjoint)
    elif callable(operator):  # a physics of deepinv adds noise when it is called
        pair = _by_autograd(getattr(operator, "A", operator), image)
    else:
        raise UserError("operator must be a function, a pair (forward, adjoint), a LinearOperator or a physics.")

    def measured(x: Tensor) -> Tensor:
        values = _tensor(pair.forward(x.clone(memory_format=torch.contiguous_format)))
        if values.shape != y.shape:
            raise UserError(f"The operator gives shape {tuple(values.shape)}, and y has {tuple(y.shape)}.")
        if values.is_complex() != y.is_complex():
            raise UserError("y and what the operator gives must be both real, or both complex. Check start's type.")
        return values.to(y)

    def gathered(z: Tensor) -> Tensor:
        values = _tensor(pair.adjoint(z.clone()))
        if values.numel() != image.numel():
            raise UserError(f"The adjoint gives shape {tuple(values.shape)}, and start has {tuple(image.shape)}.")
        return (values if image.is_complex() else values.real).to(image).reshape(image.shape)

    return _Pair(measured, gathered)


def _normalised(pair: _Pair, image: Tensor, y: Tensor) -> tuple[_Pair, float]:
    """Refuses what is not a linear operator with its adjoint. Returns it at a gain of 1, and the gain that it had."""
    generator = torch.Generator().manual_seed(0)

    def random(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, dtype=like.dtype).to(like.device)

    images = [random(image) for _ in range(6)]
    seen = [pair.forward(x) for x in images]
    size = _norm(seen[0])
    if not 0 < size < np.inf:
        raise UserError("The operator gives only zeros, or NaN or infinity.")
    mixed = pair.forward(7 * images[0] - 0.5 * images[1]) - (7 * seen[0] - 0.5 * seen[1])
    if not _norm(mixed) < _NOT_LINEAR * 7 * size:
        raise UserError("The operator is not linear. Take any offset, noise, logarithm or magnitude out of it.")
    pair = pair.times(1 / size)
    probes = [random(y) for _ in images]
    direct = torch.stack([(probe.conj() * own / size).real.sum() for probe, own in zip(probes, seen, strict=True)])
    back = torch.stack([(pair.adjoint(probe).conj() * x).real.sum() for probe, x in zip(probes, images, strict=True)])
    if not _norm(direct - back) <= _NOT_ADJOINT * _norm(direct):
        raise UserError(
            "The adjoint is wrong: ⟨Au, v⟩ differs from ⟨u, Aᵀv⟩. It must be the transpose, not an inverse."
        )
    gain = _norm(pair.adjoint(seen[0] / size))
    return pair.times(1 / gain), size * gain


def _are_counts(y: Tensor) -> bool:
    """Whether they are whole numbers, whose neighbours differ by at least about their shot noise."""
    if y.is_complex() or bool((y < 0).any() or (y != y.round()).any()):
        return False
    roughest = []
    for axis in (axis for axis, length in enumerate(y.shape) if length > 2):
        before, middle, after = (y.narrow(axis, start, y.shape[axis] - 2) for start in range(3))
        is_lit = (before * middle * after > 0) if float(y.max()) > 30 else (before + middle + after > 0)
        roughest.append(((before - 2 * middle + after) ** 2 / (before + 4 * middle + after))[is_lit].median())
    return bool(roughest) and float(torch.stack(roughest).min()) > 0.3  # the median of χ² is 0.45


def _given_sigmas(sigma: Any, y: Tensor) -> Tensor:
    try:
        sigmas = _tensor(0.0 if sigma is None else sigma).to(y.real).broadcast_to(y.shape)
    except (RuntimeError, UserError) as error:
        raise UserError("sigma must be one number, or an array that fits y.") from error
    if not bool((sigmas >= 0).all()):
        raise UserError("sigma must be 0 or more.")
    return sigmas


def _with_floor_of(prior: Prior | None, problem: Problem) -> Problem:
    """If no sketched image was darker than zero, and this one seems not to be, no pixel may be."""
    image = None if prior is None or prior.layout.channels > 1 else prior.synthesised
    if image is None or float(image.min()) < 0 or problem.guess.is_complex():
        return problem
    is_dark = problem.guess < -_UNDERSHOOT * contrast_in(problem.guess)
    return replace(problem, floor=0.0) if float(is_dark.float().mean()) < 0.03 else problem


def _problem_of(y: Tensor, pair: _Pair, start: Tensor, sigma: Any, findings: Findings) -> tuple[Problem, float]:
    """Returns the problem for measurements of about 1, and what they were divided by."""
    sigmas = _given_sigmas(sigma, y)
    known = y.isfinite() & sigmas.isfinite()
    if not bool(known.any()):
        raise UserError("y holds no finite measurement.")
    y = torch.where(known, y, 0)
    are_counts, unit = sigma is None and not start.is_complex() and _are_counts(y), float(y.abs().max()) or 1.0
    y, sigmas = y / unit, torch.where(known, sigmas / unit, torch.inf)
    shape = start / start.abs().max() if bool(start.isfinite().all() and start.any()) else torch.ones_like(start)
    seen = known * pair.forward(shape)
    multiple = (seen.conj() * y).real.sum() / (seen.abs().square().sum() + 1e-6 * y.numel())
    guess = smoothest(y, pair, known, multiple * shape)
    if are_counts:
        findings.notes.append("The measurements are taken as counts. If they are not, give sigma.")
        return Counts.of(y, pair, sigmas, guess, 1 / unit), unit
    return Problem(y, pair, sigmas, guess), unit


def _is_missed(problem: Problem, x: Tensor) -> bool:
    """Whether the result, measured again, misses y by much more than the noise."""
    expected = problem.operator.forward(x)
    sigmas = problem.deviations(x, 0.0)
    known = sigmas.isfinite()
    return not _norm((expected - problem.y)[known]) <= _MISFIT * _norm(sigmas[known]) + _VISIBLE_MISFIT * _norm(
        problem.y
    )


@torch.no_grad()
def restore_measured(
    observed: Any,
    operator: Any,
    start: Any,
    sigma: Any,
    options: Options,
    findings: Findings,
    seeds: Iterable[int | None],
    channel_axis: int | None,
) -> list[Any]:
    """Returns an image like `start` for each seed: a draw, or for None the best one."""
    if options.noise != "auto":
        raise UserError("With an operator, give the noise of y as sigma.")
    image, y = _tensor(start), _tensor(observed)
    if image.ndim < 2 or not image.numel() or not y.numel():
        raise UserError(f"start must be an image (…, H, W), and y not empty. They are {image.shape} and {y.shape}.")
    image = image.to(torch.promote_types(image.dtype, torch.float32))
    real_type = image.real.dtype
    y = y.to(image.device, real_type.to_complex() if y.is_complex() else real_type)
    takes_tensors = isinstance(start, Tensor) and isinstance(observed, Tensor)
    own, gain = _normalised(_pair_of(operator, image, y, takes_tensors), image, y)
    axis = channel_axis if image.ndim == 3 and has_channels(image.shape, channel_axis) and channel_axis else 0
    pair = _Pair(lambda x: own.forward(x.movedim(0, axis)), lambda z: own.adjoint(z).movedim(axis, 0))

    problem, unit = _problem_of(y, pair, image.movedim(axis, 0), sigma, findings)
    prior = None if is_packaged(options.prior) else options.prior
    problem = _with_floor_of(prior, problem)
    results = []
    for seed in seeds:
        x = restored(problem, prior, _STEPS[options.quality or options.prior.estimator.quality], draw=seed)[0]
        if _is_missed(problem, x):
            findings.doubts.append("The result, measured again, does not match y. Check the operator, and give sigma.")
        x = (x * (unit / gain)).movedim(0, axis).contiguous()
        results.append(x if isinstance(start, Tensor) else x.numpy())
    return results
