"""What a user is told of each denoised channel."""

from typing import NamedTuple

import numpy as np

from clsgd_lightning.formats.traces.channel import Channel

_TOO_MUCH_REMOVED = 1.3  # in σ²
_MUCH_GIVEN_BACK = 1.0
_MOST_DISAGREEMENT = 3.0  # between a given σ and the one that is found
_SPIKE = 8.0  # in σ
_SAMPLES_FOR_THE_SCALE = 1 << 17


class Outcome(NamedTuple):
    """What denoising did to one block that has noise. Its σ are in stored steps, and its powers in σ²."""

    least_sigma: float
    sigma: float
    most_sigma: float
    removed: float
    given_back: float
    is_flat: bool
    spikes: int
    has_pulses: bool


def spikes_in(noisy: np.ndarray) -> int:
    """Single samples that stand far out from level ones, in a trace with σ = 1."""
    places = 2 + np.flatnonzero(np.abs(noisy[2:-2] - noisy[1:-3]) > _SPIKE)
    around = np.stack([noisy[places + offset] for offset in (-2, -1, 1, 2)])
    return int(np.count_nonzero(np.ptp(around, axis=0) < np.abs(noisy[places] - around.mean(axis=0)) / 3))


def summary_of(channel: Channel, outcomes: list[Outcome], hum: list[float]) -> str:
    least = min((outcome.least_sigma for outcome in outcomes), default=0) * abs(channel.step)
    most = max((outcome.most_sigma for outcome in outcomes), default=0) * abs(channel.step)
    parts = [f"σ = {least:.3g} to {most:.3g}" if most > 1.2 * least else f"σ = {(least + most) / 2:.3g}"]
    if hum:
        parts.append(f"hum at {', '.join(f'{line:.0f}' for line in hum)} Hz")
    if (spikes := sum(outcome.spikes * outcome.is_flat for outcome in outcomes)) > 2:
        parts.append(f"{spikes:,} spikes of one sample, which are kept")
    return ", and ".join(parts)


def doubt_of(channel: Channel, outcomes: list[Outcome], given: float | None, found: float) -> str | None:
    """`given` is the user's σ, and `found` then the one that the samples show."""
    if not outcomes:
        return "is too short or shows no noise, and is unchanged. If you see some, give --sigma."
    if any(outcome.has_pulses for outcome in outcomes):
        return (
            "has what looks more like pulses or bursts than like noise, and that is kept. If it is noise, give --sigma."
        )
    usual = Outcome(*np.median(outcomes, axis=0))
    if channel.samples.dtype.kind != "f" and usual.sigma < 0.5:
        return "holds whole numbers, whose rounding loses most of the result. Convert it to floats."
    found *= abs(channel.step)
    if given and found and not 1 / _MOST_DISAGREEMENT < given / found < _MOST_DISAGREEMENT:
        return f"seems to have σ = {found:.3g}, far from --sigma, which is in the channel's own unit."
    if usual.removed > _TOO_MUCH_REMOVED:
        return "has lost more than its noise. Check the report, --sigma, and that any prior is for such traces."
    if usual.given_back > _MUCH_GIVEN_BACK:
        return "had much taken from it that was no white noise. That was given back, but check the report."
    if not usual.is_flat:
        return "has no floor of white noise in its spectrum, so little was removed. If you see noise, give --sigma."
    if not given and usual.sigma < 1e-3 * _spread(channel.samples[:_SAMPLES_FOR_THE_SCALE]):
        return "shows next to no white noise, and has hardly changed. If you see some, give --sigma."
    return None


def _spread(samples: np.ndarray) -> float:
    """A deviation that a few markers do not raise."""
    known = samples[np.isfinite(samples)]
    return float(np.ptp(np.quantile(known, [0.05, 0.95]))) / 3 if len(known) else 0.0
