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
from clsgd_lightning.noise.traces import hum_in, noise_of_trace
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.priors.prior import NON_LOCAL
from clsgd_lightning.restoration.options import Options
from clsgd_lightning.restoration.traces.learned import with_prior
from clsgd_lightning.restoration.traces.mixing import MARGIN, best_mix, mixed
from clsgd_lightning.restoration.traces.repeats import Filter
from clsgd_lightning.restoration.traces.wavelets import moving_mean
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.traces import bridged, rates_differ

_BLOCK = 1 << 17  # samples; the noise is estimated anew in each
_BLOCKS_AT_ONCE = 16
_BLOCKS_WITH_ONE_MIX = 64
_TRIAL = 1 << 15
_SHORTEST = 16
_HUM_SECONDS = 1.0  # over which its amplitude and phase are taken as steady
_TOO_MUCH_REMOVED = 1.2  # in σ
_MOST_DISAGREEMENT = 3.0  # between a given σ and the one that is found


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


class _Whitened(NamedTuple):
    """`noisy` (C, n) has σ = 1 and a `MARGIN` at each end. `levelled` is the block's span without hum."""

    noisy: np.ndarray
    known: np.ndarray
    levelled: np.ndarray
    sigmas: np.ndarray


def require_fit(channels: list[Channel], layout: Layout) -> None:
    if layout.channels > 1 and (len(channels) != layout.channels or len({len(x.samples) for x in channels}) > 1):
        raise UserError(f"The prior is for {layout}, and there are {len(channels)} channels. Leave out --prior.")
    for channel in channels:
        if rates_differ(channel.rate, layout.rate):
            raise UserError(
                f"{channel.name} is sampled at {channel.rate:.4g} Hz, and the prior is for {layout.rate:.4g} Hz. "
                "Resample it, learn a prior at its rate, or leave out --prior."
            )


def _blocks(group: list[Channel]) -> Iterator[tuple[slice, slice]]:
    """Each block's own span, and a wider one. Neither crosses a break."""
    for start, stop in pairwise([0, *group[0].breaks, len(group[0].samples)]):
        cuts = [start + cut for cut in even_cuts(stop - start, math.ceil((stop - start) / _BLOCK))]
        for first, last in pairwise(cuts if stop - start >= _SHORTEST else ()):
            yield slice(first, last), slice(max(start, first - MARGIN), min(stop, last + MARGIN))


def _without_hum(trace: np.ndarray, known: np.ndarray, lines: list[float], rate: float) -> np.ndarray:
    """Each line is shifted to zero frequency, where a moving mean finds it."""
    length = 2 * round(_HUM_SECONDS * rate / 2) + 1

    def smoothed(values: np.ndarray) -> np.ndarray:
        return moving_mean(moving_mean(np.pad(values * known, length), length), length)[length:-length]

    coverage = np.maximum(smoothed(np.ones(len(trace))), 1e-3)
    for line in lines:
        quick = trace - moving_mean(trace, 2 * round(4 * rate / line) + 1)
        phases = 2 * np.pi * line / rate * np.arange(len(trace))
        trace = trace - sum(2 * smoothed(quick * wave) / coverage * wave for wave in (np.cos(phases), np.sin(phases)))
    return trace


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
        is_blind = options.sigma is None
        self.hums = [hum_in(x.samples, x.rate) if is_blind and x.rate else [] for x in channels]
        self.found = [noise_of_trace(channel.samples) for channel in channels]
        self.sigmas: list[np.ndarray] = []
        self.removed: list[np.ndarray] = []

    def _whitened(self, block: _Block) -> _Whitened:
        known = np.isfinite(block.values)
        traces, sigmas = [], []
        for channel, values, is_known, hum in zip(self.channels, block.values, known, self.hums, strict=True):
            trace = bridged(values)
            offset = trace[::64].mean()
            trace = offset + _without_hum(trace - offset, is_known, hum, channel.rate or 0) if hum else trace
            given = self.options.sigma
            sigma = noise_of_trace(np.where(is_known, trace, np.nan)) if given is None else given / channel.step
            traces.append(trace)
            sigmas.append(sigma * max(1.0, self.options.strength) * (sigma > 1e-7 * np.ptp(trace) > 0))
        levelled, deviations = np.stack(traces), np.array(sigmas)[:, None]
        noisy = (levelled - levelled.mean(axis=1, keepdims=True)) / np.where(deviations, deviations, np.inf)
        missing = ((0, 0), (MARGIN - block.inner.start, MARGIN - known.shape[1] + block.inner.stop))
        padded = np.pad(noisy.astype(np.float32), missing, "reflect")
        return _Whitened(padded, np.pad(known, missing), levelled[:, block.inner], deviations)

    def _learned(self, noisy: np.ndarray) -> np.ndarray:
        assert self.prior is not None
        return with_prior(noisy[None], self.prior, MARGIN)[0]

    def _mixes(self, blocks: list[_Whitened]) -> list[list[np.ndarray]]:
        """For each way and each channel."""
        block = max(blocks, key=lambda block: block.known[:, MARGIN:-MARGIN].sum() * block.sigmas.all())
        start = min(int(block.known[0, MARGIN:].argmax()), max(0, block.noisy.shape[1] - 2 * MARGIN - _TRIAL))
        trial = slice(start, start + _TRIAL + 2 * MARGIN)
        return [
            list(map(partial(best_mix, learned=learned), block.noisy[:, trial], block.known[:, trial]))
            for _, learned in self.ways
        ]

    def _denoised(self, block: _Whitened, mixes: list[list[np.ndarray]]) -> np.ndarray:
        estimate = np.zeros_like(block.noisy)
        if self.prior is not None and self.alone:
            estimate += self.alone * with_prior(block.noisy, self.prior, MARGIN)
        for (share, learned), shares in zip(self.ways, mixes, strict=True):
            estimate += share * np.stack(list(map(partial(mixed, learned=learned), block.noisy, block.known, shares)))
        change = (estimate - block.noisy)[:, MARGIN:-MARGIN]
        known = block.known[:, MARGIN:-MARGIN]
        if known.any(axis=1).all():
            self.sigmas.append(block.sigmas[:, 0])
            self.removed.append(np.sqrt(np.square(change * known).sum(axis=1) / known.sum(axis=1)))
        return block.levelled + change * block.sigmas

    def _store(self, block: _Block, result: np.ndarray) -> None:
        for channel, before, after in zip(self.channels, block.values[:, block.inner], result, strict=True):
            with np.errstate(invalid="ignore"):
                after = np.where(np.isfinite(before), before + min(1, self.options.strength) * (after - before), before)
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
        for index, (channel, hum) in enumerate(zip(self.channels, self.hums, strict=True)):
            noisy = [(s[index], r[index]) for s, r in zip(self.sigmas, self.removed, strict=True) if s[index]]
            sigma, removed = np.median(noisy, axis=0) if noisy else (0.0, 0.0)
            lines = f", and hum at {', '.join(f'{line:.0f}' for line in hum)} Hz" if hum else ""
            findings.found.append(f"{channel.name}: σ = {sigma * channel.step:.3g}{lines}")
            findings.changed |= bool(sigma or hum)
            spans = pairwise([0, *channel.breaks, len(channel.samples)])
            short = sum(stop - start for start, stop in spans if stop - start < _SHORTEST)
            if sigma and short:
                findings.doubts.append(
                    f"{channel.name} has {short} samples between jumps in time, too few to denoise. They are copied."
                )
            if doubt := self._doubt(channel, sigma, removed, self.found[index]):
                findings.doubts.append(f"{channel.name} {doubt}")

    def _doubt(self, channel: Channel, sigma: float, removed: float, found: float) -> str | None:
        if not sigma:
            return "is too short or shows no noise, and is unchanged. If you see some, give --sigma."
        if channel.samples.dtype.kind != "f" and sigma < 0.5:
            return "holds whole numbers, whose rounding loses most of the result. Convert it to floats."
        if removed > _TOO_MUCH_REMOVED:
            return "has lost more than its noise. Check the report, --sigma, and that any prior is for such traces."
        if self.options.sigma is None:
            is_faint = sigma < 1e-3 * np.nanstd(channel.samples[:_BLOCK])
            return (
                "shows next to no white noise, and has hardly changed. If you see some, give --sigma."
                if is_faint
                else None
            )
        given = self.options.sigma / channel.step
        if found and not 1 / _MOST_DISAGREEMENT < given / found < _MOST_DISAGREEMENT:
            return (
                f"seems to have σ = {found * channel.step:.3g}, far from --sigma, which is in the channel's own unit."
            )
        return None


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
        group = _Group(channels[first : first + together], prior, options)
        group.denoise(part_of(progress, together / len(channels)))
        group.tell(findings)
    return findings
