"""Which runs of the solver make the result, and with what shares."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.priors.file import packaged_on
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.inverse.denoiser import PlaneDenoiser
from clsgd_lightning.restoration.inverse.evidence import busiest_crop
from clsgd_lightning.restoration.inverse.operators import Masking
from clsgd_lightning.restoration.inverse.solver import (
    DRAW,
    LIKELIEST,
    MEAN_OF_DRAWS,
    Problem,
    Schedule,
    contrast_in,
    solve,
)
from clsgd_lightning.signals.dataset import seeded

_SIDE = 160  # of the crop on which pixels are hidden
_HIDDEN = 0.15  # of the known pixels, where most are lost already
_LEAST_SHARE = 0.1  # that is worth its time
_CLEAR_LEAD = 1.0  # in dB, on the synthesised image. The network was trained on it, so a smaller one proves nothing


class Member(NamedTuple):
    """A run with a prior, which is None for the packaged networks. Without a schedule it is the problem's guess."""

    prior: Prior | None
    schedule: Schedule | None = LIKELIEST

    def result(self, problem: Problem, steps: int, seed: int, progress: Progress | None) -> Tensor:
        if self.schedule is None:
            if progress:
                progress(1)
            return problem.guess
        return solve(problem, PlaneDenoiser(self.prior, may_round=True), steps, self.schedule, seed, progress)


def _lead(prior: Prior) -> float:
    """Returns by how many dB it denoises its synthesised image better than the packaged networks do."""
    if (image := prior.synthesised) is None:
        return 0.0
    clean = image.reshape(-1, *image.shape[-2:])[0, :_SIDE, :_SIDE]
    clean = clean / (contrast_in(clean) or 1.0)
    noisy = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0)).to(clean.device)
    own, usual = (float((PlaneDenoiser(each)(noisy, 0.1) - clean).square().mean()) for each in (prior, None))
    return 10 * math.log10(usual / own)


def _usual_shares(prior: Prior | None) -> dict[Member, float]:
    """The mean of two estimates is seldom worse than either."""
    if prior is None or not (lead := _lead(prior)) > -_CLEAR_LEAD:
        return {Member(None): 1.0}
    return {Member(prior): 0.5, Member(prior, MEAN_OF_DRAWS) if lead > _CLEAR_LEAD else Member(None): 0.5}


def _shares_by_trial(problem: Problem, prior: Prior | None, steps: int) -> dict[Member, float]:
    """Hides more pixels in a part of a masked image, and returns the shares that fill those best."""
    assert isinstance(problem.operator, Masking)
    crop = (slice(None), *busiest_crop(problem.guess[0].cpu().numpy(), _SIDE))
    y, sigmas = problem.y[crop], problem.sigmas[crop]
    known = sigmas[0].isfinite().cpu().numpy()
    # Shaped as the damage is, and far enough from it to leave it no wider.
    hidden = known & ~np.roll(known, [length * 2 // 5 for length in known.shape], (0, 1))
    if not 0.02 < hidden.sum() / max(1, known.sum()) < 2 * _HIDDEN:
        hidden = known & (seeded("hidden").random(known.shape) < _HIDDEN)
    if hidden.sum() < 100 or not (known & ~hidden).any():
        return _usual_shares(prior)
    masking, scored = Masking(known & ~hidden, y.device), torch.from_numpy(hidden).to(y.device)
    trial = Problem(y, masking, sigmas.masked_fill(scored, torch.inf), masking.first_guess(y), problem.floor)
    members = [Member(None), Member(None, None), Member(packaged_on(y.device))]
    members += [Member(prior), Member(prior, MEAN_OF_DRAWS._replace(length=6))] if prior else []
    errors = [(member.result(trial, steps, 0, None) - y)[:, scored].flatten() for member in members]
    matrix = torch.stack(errors, dim=1).cpu().double().numpy()
    system = np.vstack([matrix / (np.linalg.norm(matrix[:, 0]) or 1), np.ones(len(members))])
    shares = nnls(system, [0] * len(matrix) + [1])[0]
    shares[shares < _LEAST_SHARE * shares.sum()] = 0
    return {member: float(share / shares.sum()) for member, share in zip(members, shares, strict=True) if share}


def restored(
    problem: Problem,
    prior: Prior | None,
    steps: int,
    draw: int | None = None,
    progress: Progress | None = None,
) -> tuple[Tensor, float]:
    """Returns the result, or the draw with that seed, and the share of it that comes from the prior."""
    if draw is not None:
        shares = {Member(prior, DRAW): 1.0}
    elif isinstance(problem.operator, Masking):
        shares = _shares_by_trial(problem, prior, steps)
    else:
        shares = _usual_shares(prior)
    tick = part_of(progress, 1 / len(shares))
    results = (share * member.result(problem, steps, draw or 0, tick) for member, share in shares.items())
    own_share = sum(share for member, share in shares.items() if prior and member.prior is prior)
    return sum(results, torch.zeros_like(problem.guess)), own_share
