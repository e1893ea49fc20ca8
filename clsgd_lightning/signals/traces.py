"""Traces, such as ECGs, spectra and sensor logs, as a stream of windows."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor

from clsgd_lightning import schema
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import TRACE_SUFFIXES, files_by_name, find_files
from clsgd_lightning.formats.traces.channel import Channel, channels_of
from clsgd_lightning.formats.traces.edf import holds_only_annotations
from clsgd_lightning.formats.traces.measurements import measurements_among, without_markers
from clsgd_lightning.formats.traces.recording import read_recording
from clsgd_lightning.noise.collection import evenly
from clsgd_lightning.noise.traces import contrast_of_trace, noise_of_trace
from clsgd_lightning.signals.dataset import Example, SkippedDataWarning, Split, Survey, digest_of, seeded
from clsgd_lightning.signals.file_dataset import HELD_OUT_FILES, FileDataset, sources_in
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.planes import Source
from clsgd_lightning.signals.taps import as_signal, tap_vectors

CONTRAST = 0.2  # of the vectors; examples have 1, so that σ is a share of a trace's deviation
BASELINE_SAMPLES = 1025
_NOISE_LEVEL = 0.05  # that noisy traces are brought to
_RATE_TOLERANCE = 0.02
_EXAMPLE_SAMPLES = 1 << 15
_BLOCK = 1 << 20


def bridged(trace: np.ndarray) -> np.ndarray:
    """With straight lines across its gaps."""
    known = np.isfinite(trace)
    if known.all():
        return trace
    places = np.arange(len(trace))
    return np.interp(places, places[known], trace[known]) if known.any() else np.zeros(len(trace))


def without_baseline(trace: np.ndarray) -> np.ndarray:
    """Less its offset and slow drift, which hold next to no noise."""
    baseline = bridged(trace.astype(np.float64))
    for _ in range(2):
        baseline = uniform_filter1d(baseline, BASELINE_SAMPLES, mode="reflect")
    return trace - baseline


def rates_differ(first: float | None, second: float | None) -> bool:
    return bool(first and second and abs(math.log(first / second)) > _RATE_TOLERANCE)


def _with_signals(sources: Sequence[Source]) -> list[Source]:
    """A hypnogram beside a recording has none."""
    kept = [source for source in sources if not (isinstance(source, Path) and holds_only_annotations(source))]
    return kept or list(sources)


class TraceDataset(FileDataset):
    """Windows of traces. Each channel is freed of its offset and brought to one deviation, so units do not matter.

    Parameters
    ----------
    path
        A file or a folder of .npy, .csv, .tsv, .txt, .edf or .bdf files.
    taps, strides
        How many samples a window has, and how far apart they lie at each scale.
    channels
        1 takes each channel as a trace of its own. More learns how that many move together.
    windows
        About how many to sketch. None takes them all.
    rate
        In Hz. None is that of most samples of the first file, if it says. Channels at other rates are left out.
    validation_path, test_path
        Clean data to choose settings on, and to score.
    hold_out
        Keep up to eight files (a fifth at most) out of the sketch, to validate and test on.
    noise_sigma
        The deviation of white noise that the data already holds, in its units, or "auto".
    axes
        "CT" for arrays with a row for each channel.
    data
        In place of `path`: an array (T,) or (T, C), a sequence of them, or a list of Paths.
    encoding
        The encoding of text files. None is Unicode of any kind, or Western text.
    columns
        The names of the channels to learn. None takes those that hold measurements.

    Examples
    --------
    >>> TraceDataset(data=np.sin(np.arange(500) / 9)).survey().vectors
    488
    """

    signal = "traces"

    def __init__(
        self,
        path: str | Path | None = None,
        taps: int = schema.Traces.taps,
        strides: Sequence[int] = schema.Traces.strides,
        channels: int = 1,
        windows: int | None = schema.Traces.windows,
        rate: float | None = None,
        validation_path: str | Path | None = None,
        test_path: str | Path | None = None,
        hold_out: bool = False,
        noise_sigma: float | str = 0.0,
        axes: str | None = None,
        data: Any = None,
        encoding: str | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        if path is None and data is None:
            raise UserError("dataset=traces needs dataset.path: a .npy, .csv, .txt or .edf file, or a folder of them.")
        settings = schema.Traces(taps, strides, windows, rate)
        self.windows, self.axes, self.encoding = settings.windows, axes, encoding
        self.columns = [columns] if isinstance(columns, str) else columns
        if data is not None:
            files = sources_in(data, lambda x: x.ndim == 1 or (x.ndim == 2 and (bool(axes) or x.shape[1] < len(x))))
        else:
            files = list(find_files(str(path), TRACE_SUFFIXES))
        super().__init__(
            _with_signals(files), path, data is not None, validation_path, test_path, hold_out, noise_sigma
        )
        self._given_layout = Layout(
            "traces", settings.taps, settings.rate, unit=1 / CONTRAST, channels=channels, strides=settings.strides
        )

    def describe(self) -> str:
        return f"{len(self.files)} recordings from {Path(str(self.path)).name}"

    @cached_property
    def layout(self) -> Layout:  # type: ignore[override]
        samples: Counter[float | None] = Counter()
        for channel in () if self._given_layout.rate else self._channels(self.files[0]):
            samples[channel.rate] += len(channel.samples)
        return replace(self._given_layout, rate=max(samples, key=samples.__getitem__, default=self._given_layout.rate))

    @property
    def public_layout(self) -> Layout:
        return self._given_layout

    def each_by_itself(self) -> None:
        super().each_by_itself()
        vars(self)["layout"] = self._given_layout  # or the first file would decide the rate of all
        if self.folder is not None:
            self.files = list(files_by_name(self.folder, TRACE_SUFFIXES))

    def _channels(self, source: Source) -> list[Channel]:
        if isinstance(source, Path):
            return read_recording(
                source, self.axes, is_certain=True, encoding=self.encoding, columns=self.columns
            ).channels
        channels = channels_of(source, self.axes)
        return (
            measurements_among(channels, self.columns) if self.columns or self._given_layout.channels == 1 else channels
        )

    def _normalised(self, samples: np.ndarray, is_noisy: bool) -> np.ndarray:
        scale = contrast_of_trace(samples) / CONTRAST
        if is_noisy:  # by its own noise: a sketch must not depend on a file's neighbours
            scale = (noise_of_trace(samples) if self.noise_sigma == "auto" else float(self.noise_sigma)) / _NOISE_LEVEL
        return (without_baseline(samples) / scale if scale else np.full(len(samples), np.nan)).astype(np.float32)

    def _signals(self, source: Source, is_noisy: bool = False) -> Iterator[np.ndarray]:
        """(C, 1, T), a block at a time."""
        name = source if isinstance(source, Path) else "A trace"
        own = self._channels(source)
        channels = [channel for channel in own if not rates_differ(channel.rate, self.layout.rate)]
        together = self.layout.channels
        if not channels:
            raise UserError(
                f"{name} is sampled at {own[0].rate:g} Hz, and the prior is to be for {self.layout.rate:g} Hz. "
                "Resample it, or learn a prior for each rate."
            )
        if len(channels) < len(own):
            message = f"Channels that are not at {self.layout.rate:g} Hz are left out. dataset.rate chooses another."
            warnings.warn(message, SkippedDataWarning, stacklevel=1)
        if together > 1 and len(channels) != together:
            raise UserError(f"{name} has {len(channels)} channels, and dataset.channels is {together}.")
        for group in (channels[first : first + together] for first in range(0, len(channels), together)):
            for start, stop in pairwise([0, *group[0].breaks, len(group[0].samples)]):
                count = math.ceil((stop - start) / _BLOCK) if stop - start >= self.layout.size else 0
                for block in np.array_split(np.arange(start, stop), count) if count else ():
                    parts = (without_markers(channel.physical(slice(block[0], block[-1] + 1))) for channel in group)
                    yield np.stack([self._normalised(part, is_noisy) for part in parts])[:, None]

    def _inspect(self, source: Source) -> tuple[str, int]:
        counts = []

        def counted(signal: np.ndarray) -> np.ndarray:
            counts.append(signal.shape[-1] - self.layout.size + 1)
            return signal

        content = digest_of(map(counted, self._signals(source, bool(self.noise_sigma))))
        if not counts:
            raise UserError(
                f"{source if isinstance(source, Path) else 'A trace'} is shorter than dataset.taps. Remove it."
            )
        return content, sum(counts)

    def survey(self) -> Survey:
        parts, counts = self.inspected(self._inspect, self.files)
        keep = min(1.0, self.windows / max(1, sum(counts))) if self.windows else 1.0
        return Survey(self.layout, parts, sum(counts), keep, counts=counts)

    def read(self, part: int, survey: Survey, seed: int) -> Iterator[Tensor]:
        rng = seeded(survey.parts[part], seed)
        for signal in self._signals(self.files[part], bool(self.noise_sigma)):
            yield from (taps.flatten(1) for taps in tap_vectors(signal, survey.layout, survey.keep, rng))

    def noise_level(self, survey: Survey | None = None) -> float:
        return _NOISE_LEVEL if self.noise_sigma else 0.0

    def given_noise_level(self) -> float:
        return self.noise_level()

    def _excerpts(self, sources: Sequence[Source], is_noisy: bool = False) -> list[Example]:
        """The start of each, as (T,) or (T, C)."""
        examples = []
        for source in sources:
            signal = next(
                (x[:, 0, :_EXAMPLE_SAMPLES] for x in self._signals(source, is_noisy) if np.isfinite(x).any()), None
            )
            if signal is not None:
                clean = np.stack([bridged(trace) for trace in signal], axis=1).astype(np.float32) / CONTRAST
                name = source.name if isinstance(source, Path) else f"a trace of shape {source.shape}"
                examples.append(Example(name, clean[:, 0] if len(signal) == 1 else clean))
        return examples

    def noisy_examples(self) -> tuple[list[np.ndarray], float]:
        if not self.noise_sigma or self.given["validation"] is not None:
            return [], 0.0
        examples = self._excerpts(evenly(self.files, HELD_OUT_FILES), is_noisy=True)
        return [example.clean for example in examples], _NOISE_LEVEL / CONTRAST

    def planes(self) -> list[Tensor]:
        signals = (signal for file in evenly(self.files, 256) for signal in self._signals(file))
        whole = (np.stack([bridged(trace[0]) for trace in signal])[:, None] for signal in signals)
        return [as_signal(torch.from_numpy(signal).float(), self.layout) for signal in whole]

    def examples(self, split: Split) -> list[Example]:
        if (path := self.given[split]) is not None:
            return self._excerpts(_with_signals(find_files(path, TRACE_SUFFIXES)))
        return self._excerpts(self.own_examples(split))
