"""Denoising the channels of a recording in place, a block at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from clsgd_lightning.compute.progress import Progress, part_of
from clsgd_lightning.compute.spans import even_cuts
from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.traces.channel import Channel
from clsgd_lightning.formats.traces.measurements import is_held, is_mostly_level, without_markers
from clsgd_lightning.noise.trace_hum import doubt_of_a_line, hum_in, without_hum
from clsgd_lightning.noise.traces import noise_along, noise_of_trace
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.priors.prior import NON_LOCAL
from clsgd_lightning.restoration.options import Options, mains_named
from clsgd_lightning.restoration.traces.learned import with_prior
from clsgd_lightning.restoration.traces.mixing import MARGIN, best_mix, mixed
from clsgd_lightning.restoration.traces.repeats import Filter
from clsgd_lightning.restoration.traces.residual import is_like_pulses, noise_in
from clsgd_lightning.restoration.traces.uneven import smooth_part
from clsgd_lightning.restoration.traces.verdict import Outcome, doubt_of, spikes_in, summary_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.traces import bridged, rates_differ

_BLOCK = 1 << 17  # samples; the noise is estimated anew in each
_BLOCKS_AT_ONCE = 16
_BLOCKS_WITH_ONE_MIX = 64
_TRIAL = 1 << 15
_SHORTEST = 16
_FEW_COUNTS = 6.0  # σ; the noise of so few is lopsided by nature


@dataclass
class Findings:
    found: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    changed: bool = False


class _Block(NamedTuple):
    """`values` (C, n) are stored samples, and their part `inner` is the `span` of the channels."""

    span: slice
    inner: slice
    values: np.ndarray

    @property
    def wide(self) -> slice:
        start = self.span.start - self.inner.start
        return slice(start, start + self.values.shape[1])


class _Whitened(NamedTuple):
    """`noisy` (C, n) has σ = 1 and a `MARGIN` at each end. `levelled` is the block's span without hum.

    known: where there is noise to remove. sigmas: at each sample of the span. are_flat: the floors of the spectra.
    """

    noisy: np.ndarray
    known: np.ndarray
    levelled: np.ndarray
    sigmas: np.ndarray
    are_flat: list[bool]


def require_fit(channels: list[Channel], layout: Layout) -> None:
    if layout.channels > 1 and (len(channels) != layout.channels or len({len(x.samples) for x in channels}) > 1):
        raise UserError(f"The prior is for {layout}, and there are {len(channels)} channels. Leave out --prior.")
    misfits = [channel for channel in channels if rates_differ(channel.rate, layout.rate)]
    if len(misfits) == len(channels):
        raise UserError(
            f"{misfits[0].name} is sampled at {misfits[0].rate:.4g} Hz, and the prior is for {layout.rate:.4g} Hz. "
            "Resample it, learn a prior at its rate, or leave out --prior."
        )


def _hum_of(channel: Channel, options: Options) -> tuple[list[float], str | None]:
    """The lines to remove, and a doubt. A given σ says that the noise is white."""
    mains = mains_named(options.hum)
    if not mains and (options.hum == "off" or options.sigma is not None):
        return [], None
    if channel.rate:
        return hum_in(channel.samples, channel.rate, mains)
    if mains:
        raise UserError("The file does not say at what rate it was sampled, so --hum needs --rate.")
    return [], None if channel.breaks else doubt_of_a_line(channel.samples)  # breaks without a rate are a map's


def _blocks(group: list[Channel]) -> Iterator[tuple[slice, slice]]:
    """Each block's own span, and a wider one. Neither crosses a break."""
    for start, stop in pairwise([0, *group[0].breaks, len(group[0].samples)]):
        cuts = [start + cut for cut in even_cuts(stop - start, math.ceil((stop - start) / _BLOCK))]
        for first, last in pairwise(cuts if stop - start >= _SHORTEST else ()):
            yield slice(first, last), slice(max(start, first - MARGIN), min(stop, last + MARGIN))


def _in_sigmas(trace: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """It has no jump where σ changes."""
    scales = np.where(sigmas, sigmas, np.inf)
    scaled = (trace - trace.mean()) / scales
    changes = np.flatnonzero(sigmas[1:] != sigmas[:-1])
    if len(changes):
        jumps = np.zeros(len(trace))
        for change in changes:
            level = trace[max(0, change - 3) : change + 5].mean() - trace.mean()
            jumps[change + 1] = level * (1 / scales[change + 1] - 1 / scales[change])
        scaled -= jumps.cumsum()
    return scaled - scaled.mean()


class _Group:
    """Channels that are denoised together: one, unless the prior is for several."""

    def __init__(self, channels: list[Channel], prior: ConvolutionalPrior | None, options: Options) -> None:
        self.channels, self.prior, self.options = channels, prior, options
        self.share = prior.estimator.share if prior else 0.0
        is_pooled = prior and prior.estimator.refinement == NON_LOCAL and len(channels) == 1
        # Each way has its share of the result. A `learned` of None is the mix without a prior.
        self.ways: list[tuple[float, Filter | None]] = [
            (1 - self.share, None),
            (self.share * bool(is_pooled), self._learned),
        ]
        self.ways = [way for way in self.ways if way[0]]
        self.alone = 0.0 if is_pooled else self.share
        self.hums = [_hum_of(channel, options) for channel in channels]
        self.found = [noise_of_trace(channel.samples) if options.sigma else 0.0 for channel in channels]
        self.outcomes: list[list[Outcome]] = [[] for _ in channels]

    def _whitened(self, block: _Block) -> _Whitened:
        given = self.options.sigma
        traces, rests, knowns, sigmas, are_flat = [], [], [], [], []
        for channel, stored, (hum, _) in zip(self.channels, block.values, self.hums, strict=True):
            values = without_markers(stored)
            known = np.isfinite(values) & ~is_held(values)
            trace = without_hum(bridged(values), known, hum, channel.rate or 0)
            smooth = None if channel.times is None else smooth_part(channel.times[block.wide], trace, known)
            if given is None and smooth:
                sigma, is_flat = np.array([smooth[1]]), True
            elif given is None:
                sigma, is_flat = noise_along(np.where(known & ~is_mostly_level(values), trace, np.nan))
            else:
                sigma, is_flat = np.array([given / abs(channel.step)]), True
            is_noisy = (sigma > 1e-7 * np.ptp(trace)) & (np.ptp(trace) > 0)
            traces.append(trace)
            rests.append(trace - smooth[0] if smooth else trace)
            knowns.append(known & (is_noisy | bool(hum)))
            sigmas.append(np.broadcast_to(sigma * max(1.0, self.options.strength) * is_noisy, trace.shape))
            are_flat.append(is_flat)
        levelled, known, deviations = np.stack(traces), np.stack(knowns), np.stack(sigmas)
        noisy = np.stack(list(map(_in_sigmas, rests, deviations)))
        missing = ((0, 0), (MARGIN - block.inner.start, MARGIN - known.shape[1] + block.inner.stop))
        padded = np.pad(noisy.astype(np.float32), missing, "reflect")
        return _Whitened(padded, np.pad(known, missing), levelled[:, block.inner], deviations[:, block.inner], are_flat)

    def _learned(self, noisy: np.ndarray) -> np.ndarray:
        assert self.prior is not None
        return with_prior(noisy[None], self.prior, MARGIN)[0]

    def _mixes(self, blocks: list[_Whitened]) -> list[list[np.ndarray]]:
        """For each way and each channel."""
        block = max(blocks, key=lambda block: block.known[:, MARGIN:-MARGIN].sum())
        start = min(int(block.known[0, MARGIN:].argmax()), max(0, block.noisy.shape[1] - 2 * MARGIN - _TRIAL))
        trial = slice(start, start + _TRIAL + 2 * MARGIN)
        return [
            list(map(partial(best_mix, learned=learned), block.noisy[:, trial], block.known[:, trial]))
            for _, learned in self.ways
        ]

    def _denoised(self, block: _Whitened, mixes: list[list[np.ndarray]]) -> np.ndarray:
        """NaN stands for a sample that stays as it is."""
        estimate = np.zeros_like(block.noisy)
        if self.prior is not None and self.alone:
            estimate += self.alone * with_prior(block.noisy, self.prior, MARGIN)
        for (share, learned), shares in zip(self.ways, mixes, strict=True):
            estimate += share * np.stack(list(map(partial(mixed, learned=learned), block.noisy, block.known, shares)))
        inner = (part[:, MARGIN:-MARGIN] for part in (block.noisy, estimate, block.known))
        results = []
        for index, (noisy, cleaned, known) in enumerate(zip(*inner, strict=True)):
            sigmas = block.sigmas[index]
            noise = noise_in(noisy - cleaned, noisy, known)
            are_counts = sigmas.max() < _FEW_COUNTS and not (block.levelled[index] % 1).any()
            may_be_pulses = self.options.sigma is None and known.any() and not are_counts
            if has_pulses := bool(may_be_pulses and is_like_pulses(noise[known], noisy[known])):
                noise = np.zeros_like(noise)
            results.append(np.where(known, block.levelled[index] - noise * sigmas, np.nan))
            if (used := sigmas[known & (sigmas > 0)]).size:
                removed, kept = (float(np.square(part[known]).mean()) for part in (noise, noisy - cleaned - noise))
                levels = used.min(), np.median(used[::16]), used.max()
                shape = block.are_flat[index], spikes_in(noisy), has_pulses
                self.outcomes[index].append(Outcome(*levels, removed, kept, *shape))
        return np.stack(results)

    def _store(self, block: _Block, result: np.ndarray) -> None:
        for channel, before, after in zip(self.channels, block.values[:, block.inner], result, strict=True):
            with np.errstate(invalid="ignore"):
                after = np.where(np.isfinite(after), before + min(1, self.options.strength) * (after - before), before)
            if channel.samples.dtype.kind != "f":
                whole = np.iinfo(channel.samples.dtype)
                low, high = channel.limits or (whole.min, whole.max)
                after = np.rint(after).clip(min(low, before.min()), max(high, before.max()))
            channel.samples[block.span] = after

    def denoise(self, progress: Progress | None) -> None:
        spans = list(_blocks(self.channels))
        finished: list[tuple[_Block, np.ndarray]] = []
        for first in range(0, len(spans), _BLOCKS_AT_ONCE):
            blocks = [
                _Block(own, slice(own.start - wide.start, own.stop - wide.start), self._read(wide))
                for own, wide in spans[first : first + _BLOCKS_AT_ONCE]
            ]
            for done in finished:  # only now, since these blocks have read their margins
                self._store(*done)
            whitened = on_threads(self._whitened, blocks)
            if first % _BLOCKS_WITH_ONE_MIX == 0:
                mixes = self._mixes(whitened)
            results = on_threads(partial(self._denoised, mixes=mixes), whitened)
            finished = list(zip(blocks, results, strict=True))
            if progress:
                progress(len(blocks) / len(spans))
        for done in finished:
            self._store(*done)

    def _read(self, span: slice) -> np.ndarray:
        return np.stack([channel.samples[span] for channel in self.channels]).astype(np.float64)

    def tell(self, findings: Findings) -> None:
        for index, channel in enumerate(self.channels):
            (hum, doubt_of_hum), outcomes = self.hums[index], self.outcomes[index]
            findings.found.append(f"{channel.name}: {summary_of(channel, outcomes, hum)}")
            findings.changed |= bool(hum) or not all(outcome.has_pulses for outcome in outcomes)
            spans = pairwise([0, *channel.breaks, len(channel.samples)])
            short = sum(stop - start for start, stop in spans if stop - start < _SHORTEST)
            doubts = [doubt_of_hum, doubt_of(channel, outcomes, self.options.sigma, self.found[index])]
            if outcomes and short:
                doubts.append(f"has {short} samples between jumps in time, too few to denoise. They are copied.")
            findings.doubts += [f"{channel.name} {doubt}" for doubt in doubts if doubt]


def denoise_channels(
    channels: list[Channel], prior: ConvolutionalPrior | None, options: Options, progress: Progress | None = None
) -> Findings:
    findings = Findings()
    if prior is not None:
        require_fit(channels, prior.layout)
    if options.strength == 0 or options.sigma == 0:
        return findings
    together = prior.layout.channels if prior else 1
    for first in range(0, len(channels), together):
        is_fit = prior is not None and not rates_differ(channels[first].rate, prior.layout.rate)
        if prior is not None and not is_fit:
            findings.doubts.append(f"{channels[first].name} is not at the prior's rate, and is denoised without it.")
        group = _Group(channels[first : first + together], prior if is_fit else None, options)
        group.denoise(part_of(progress, together / len(channels)))
        group.tell(findings)
    return findings
