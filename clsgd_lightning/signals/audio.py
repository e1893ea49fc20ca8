"""Sound files, or a synthesised string, as a stream of frames or bands."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import resample_poly
from torch import Tensor

from clsgd_lightning import schema
from clsgd_lightning.compute.dct import frame_basis
from clsgd_lightning.errors import UserError, require_count
from clsgd_lightning.formats.folders import SOUND_SUFFIXES, files_by_name, find_files
from clsgd_lightning.formats.levels import to_unit
from clsgd_lightning.formats.sounds.reading import Sound, read_sound
from clsgd_lightning.noise.sounds import clicks, estimate_sound_noise
from clsgd_lightning.signals.bands import split_bands
from clsgd_lightning.signals.dataset import (
    Dataset,
    Example,
    Split,
    Survey,
    arrays_in,
    digest,
    parse_noise_setting,
    sample_positions,
    seeded,
    typical_noise,
)
from clsgd_lightning.signals.layout import Layout

Clip = Sequence[int] | None
Source = Path | Sound | int
_SYNTHESIS_RATE = 16_000
_HELD_OUT_SECONDS = 10


def plucked_string(seed: int, seconds: float = 1.0) -> np.ndarray:
    """A stiff string near G♯4, plucked at a random place: partials that die faster the higher they are."""
    rng = np.random.default_rng(seed)
    time = np.arange(int(seconds * _SYNTHESIS_RATE)) / _SYNTHESIS_RATE
    order = np.arange(1, 17)[:, None]
    frequency = 415 * rng.uniform(0.98, 1.02) * order * np.sqrt(1 + 1e-4 * order**2)
    amplitude = np.sin(np.pi * order * rng.uniform(0.15, 0.25)) / order**1.5
    phase = 2 * np.pi * (frequency * time + rng.random(order.shape))
    return (amplitude * np.exp(-(1 + order) * time) * np.sin(phase)).sum(axis=0)


def _clip_slice(name: str, clip: Clip) -> slice:
    if clip is None:
        return slice(None)
    if not isinstance(clip, Sequence) or len(clip) != 2:
        raise UserError(f"dataset.{name} must be [first sample, end], not {clip!r}.")
    start = require_count(f"The start of dataset.{name}", clip[0], 0)
    return slice(start, require_count(f"The end of dataset.{name}", clip[1], start + 1))


class AudioDataset(Dataset):
    """Frames or bands of sounds. Each is mixed to mono, cut to its clip, centred and scaled to peak 1.

    Parameters
    ----------
    path
        A file or a folder. None takes a synthesised string.
    vectors, frame_size
        "frames" of that many samples, or the paper's "bands".
    frames
        About how many vectors to sketch. None takes them all.
    rate
        Sounds are resampled to it. None takes the first file's.
    clip, validation_clip, test_clip
        [first sample, end] of each file.
    validation_path, test_path
        Clean data to choose settings on, and to score.
    noise_sigma
        The deviation of white noise that the data already holds, or "auto".
    hold_out
        Without a `test_path`, test on the last of several files. Without a `validation_path`, validate on the first
        file's `validation_clip`, or else on every fifth stretch of it.
    data
        Sounds (T,) or (T, C) in memory, at `rate`, in place of `path`.

    Examples
    --------
    >>> print(AudioDataset(data=np.sin(np.arange(4000.0)), rate=8000).layout)
    audio frames of 32 samples at 8000 Hz
    """

    signal = "audio"

    def __init__(
        self,
        path: str | Path | None = None,
        vectors: str = schema.Audio.vectors,
        frame_size: int = schema.Audio.frame_size,
        frames: int | None = schema.Audio.frames,
        rate: int | None = None,
        clip: Clip = None,
        validation_path: str | Path | None = None,
        validation_clip: Clip = None,
        test_path: str | Path | None = None,
        test_clip: Clip = None,
        hold_out: bool = False,
        noise_sigma: float | str = 0.0,
        data: Any = None,
    ) -> None:
        settings = schema.Audio(vectors, frame_size, frames)
        kind, self.frames = settings.vectors, settings.frames
        self.noise_sigma = parse_noise_setting(noise_sigma)
        if self.noise_sigma and kind == "bands":
            raise UserError("Noise in the bands is not white, so dataset.noise_sigma needs dataset.vectors=frames.")
        self.path = path if data is None else "memory"
        self.folder = path if data is None else None
        self.clips = {
            "sketch": _clip_slice("clip", clip),
            "validation": _clip_slice("validation_clip", validation_clip),
            "test": _clip_slice("test_clip", test_clip),
        }
        # An int stands for the synthesised note of that seed.
        self.sources: list[Source] = [0] if path is None else list(find_files(path, SOUND_SUFFIXES))
        if data is not None:
            if rate is None:
                raise UserError("Sounds in memory need dataset.rate, their sample rate.")
            waves = arrays_in(data, lambda x: x.ndim == 1 or (x.ndim == 2 and x.shape[1] <= 8))
            self.sources = [Sound(to_unit(wave).reshape(len(wave), -1), rate) for wave in waves]
        self.splits: dict[Split, list[Source]] = {"validation": [], "test": []}
        self.reserves_stretches = False
        self.hold_out = hold_out
        self.has_own_rate = rate is None
        if self.path is None:
            self.splits = {"validation": [1], "test": [2]}
        elif hold_out and not self.noise_sigma:
            if test_path is None and len(self.sources) > 1:
                self.splits["test"] = [self.sources.pop()]
            self.splits["validation"] = self.sources[:1]
            self.reserves_stretches = validation_path is None and validation_clip is None
        self.given: dict[Split, str | Path | None] = {"validation": validation_path, "test": test_path}
        for split, given in self.given.items():
            if given is not None:
                self.splits[split] = list(find_files(given, SOUND_SUFFIXES))
        size = 3 if kind == "bands" else settings.frame_size
        self.layout = Layout(kind, size, self._sound(self.sources[0]).rate if rate is None else rate)
        self.span = 1 if kind == "bands" else size

    def describe(self) -> str:
        if self.path is None:
            return "a synthesised plucked string (set dataset.path to use recordings)"
        return f"{len(self.sources)} sounds from {Path(str(self.path)).name}"

    def obstacle_to_privacy(self) -> str | None:
        if self.has_own_rate:
            return "the sample rate would be that of the first file. Give dataset.rate."
        return super().obstacle_to_privacy()

    def each_by_itself(self) -> None:
        super().each_by_itself()
        if self.folder is not None:
            self.sources = list(files_by_name(self.folder, SOUND_SUFFIXES))

    @staticmethod
    def _sound(source: Source) -> Sound:
        if isinstance(source, int):
            return Sound(plucked_string(source)[:, None], _SYNTHESIS_RATE)
        return source if isinstance(source, Sound) else read_sound(source)

    def _load(self, source: Source, split: str) -> tuple[np.ndarray, float]:
        """The normalised clip (T,), and the gain that took."""
        sound = self._sound(source)
        clip = self.clips[split]
        samples = sound.samples.mean(axis=1)
        if sound.rate != self.layout.rate:
            samples = resample_poly(samples, self.layout.rate, sound.rate)
        if not np.isfinite(samples).all():
            raise UserError("A sound holds NaN or infinity.")
        name = source if isinstance(source, Path) else "A sound"
        if len(samples) < (clip.stop or 0) or len(samples[clip]) < self.span:
            raise UserError(f"{name} has {len(samples)} samples, too few for a frame or for the {split} clip.")
        samples = samples[clip] - samples[clip].mean()
        samples[clicks(samples)] = 0
        gain = 1 / (float(np.abs(samples).max()) or 1.0)
        return (samples * gain).astype(np.float32), gain

    def _stretches(self, samples: np.ndarray) -> list[np.ndarray]:
        count = min(20, len(samples) // (8 * self.span))
        return np.array_split(samples, count) if count >= 5 else [samples]

    def _pieces(self, part: int, noise_sigma: float = 0.0) -> list[np.ndarray]:
        samples, gain = self._load(self.sources[part], "sketch")
        if noise_sigma:  # to one level, by the file's own noise: a sketch must not depend on a file's neighbours
            if not (own := self._noise(samples, gain)):
                return []
            samples = samples * np.float32(noise_sigma / own)
        if part == 0 and self.reserves_stretches:
            return [piece for index, piece in enumerate(self._stretches(samples)) if index % 5 != 1]
        return [samples]

    def _inspect(self, part: int) -> tuple[str, int]:
        pieces = self._pieces(part)
        return digest(*pieces), sum(len(piece) - self.span + 1 for piece in pieces)

    def survey(self) -> Survey:
        parts, counts = self.inspected(self._inspect, range(len(self.sources)))
        keep = min(1.0, self.frames / max(1, sum(counts))) if self.frames else 1.0
        return Survey(self.layout, parts, sum(counts), keep, counts=counts)

    def read(self, part: int, survey: Survey, seed: int) -> Iterator[Tensor]:
        rng = seeded(survey.parts[part], seed)
        layout = survey.layout
        for piece in self._pieces(part, survey.noise_sigma):
            if layout.kind == "bands":
                rows = split_bands(piece, layout.rate or 0)
                basis = torch.eye(3)
            else:
                rows = sliding_window_view(piece, layout.size)
                basis = frame_basis(layout.size)
            for positions in sample_positions(len(rows), survey.keep, rng):
                yield torch.from_numpy(rows[positions]) @ basis.T

    def _noise(self, samples: np.ndarray, gain: float) -> float:
        return estimate_sound_noise(samples) if isinstance(self.noise_sigma, str) else self.noise_sigma * gain

    def noise_level(self, survey: Survey) -> float:
        return typical_noise(self.sources, lambda s: self._noise(*self._load(s, "sketch"))) if self.noise_sigma else 0.0

    def examples(self, split: Split) -> list[Example]:
        limit = _HELD_OUT_SECONDS * (self.layout.rate or 0)
        if split == "validation" and self.reserves_stretches:
            reserved = self._stretches(self._load(self.sources[0], "sketch")[0])[1::5]
            return [Example(f"held-out stretch {index}", piece[: limit // 4]) for index, piece in enumerate(reserved)]
        examples = []
        for source in self.splits[split]:
            name = source.name if isinstance(source, Path) else "synthesised string" if self.path is None else "a sound"
            samples, _ = self._load(source, split)
            examples.append(Example(name, samples if self.given[split] else samples[:limit]))
        return examples
