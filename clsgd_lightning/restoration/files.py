"""Denoising one file into another, in three steps that can overlap with those of other files."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import TRACE_SUFFIXES, signal_of, suffix_of
from clsgd_lightning.formats.images.npy import is_narrow
from clsgd_lightning.formats.provenance import stamp_result
from clsgd_lightning.formats.traces.channel import TRACE_AXES
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.options import Request
from clsgd_lightning.signals.kind import kinds_of, require_signal

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sample:
    """For a report: the middle plane of an image, the start of a sound (T, C) or a trace (T,), or all points."""

    before: np.ndarray
    after: np.ndarray
    noise: NoiseModel | str
    rate: Any = None
    levels: np.ndarray | None = None  # of a sound's noise, in its first block
    spread: np.ndarray | None = None  # (H, W): the deviation of a restoration's draws


def warn_of(losses: list[str]) -> None:
    for loss in losses:
        log.warning("Warning: %s", loss)


class FileTask:
    """`load`, `denoise` and `save`, in that order and on any threads, and then `files.close`."""

    def __init__(self, source: Path, target: Path, request: Request) -> None:
        self.source, self.target, self.request = source, target, request
        self.options = request.options
        self.files = ExitStack()
        self.found = ""
        self.changed = True
        self.left_alone: list[str] = []
        self.doubts: list[str] = []
        self.cancelled = False  # another thread sets it, to stop `save` at the next page
        self.sample: Callable[[], Sample]

    def load(self) -> None:
        self.signal = signal_for(self.source, self.options.prior, self.request.axes)
        has_mains = self.options.hum != "auto" and self.signal != "audio"
        if self.signal != "traces" and (self.request.columns or has_mains):
            raise UserError(f"--columns and --hum are for traces, and {self.source} holds {self.signal}.")
        work = kinds_of(self.signal)[0].file_work()
        if self.request.chosen or work.needs_prior:
            require_prior_for(self.source, self.signal, self.options.prior)
        self.work = work(self)

    def denoise(self) -> None:
        options = self.options
        if options.dtype and self.signal != "images":
            warn_of([f"--dtype is for images, so {self.source} keeps its type."])
        self.work.denoise()
        if (
            options.strength
            and not self.changed
            and (options.sigma is None or np.any(options.sigma))
            and not self.doubts
        ):
            advice = "If you see some, give --sigma." if options.sigma is None else "Check --sigma."
            self.doubts.append(f"no noise was found in {self.source}, so it is unchanged. {advice}")
        else:
            self.doubts = [f"{self.source}: {doubt}" for doubt in self.doubts]

    def save(self) -> None:
        self.work.save()
        stamp_result(self.target)


class FileWork:
    """The part of a task that depends on the kind of signal. Making one loads the file."""

    needs_prior = True

    def __init__(self, task: FileTask) -> None:
        self.task = task

    def denoise(self) -> None:
        """Also tells the task what was `found`, its `doubts`, whether the file `changed`, and its `sample`."""
        raise NotImplementedError

    def save(self) -> None:
        """Unless `denoise` has written the result as it went."""


def signal_for(path: Path, prior: Prior, axes: str | None = None) -> str:
    """An array or a table is whatever the prior is for. Under one for images, those that are no images are traces."""
    own, wanted = signal_of(path), prior.layout.signal
    if own == "audio":
        from clsgd_lightning.formats.traces.recording import is_slow_sound

        return "traces" if wanted == "traces" or (wanted == "images" and is_slow_sound(path)) else own
    if own != "points" or wanted == "points" or suffix_of(path) not in TRACE_SUFFIXES:
        return own
    if suffix_of(path) == ".npy" and wanted == "images":
        return "traces" if (axes.upper() in TRACE_AXES if axes else is_narrow(path)) else "images"
    return "traces"


def require_prior_for(path: Path, signal: str, prior: Prior) -> None:
    remedy = f"Pass another --prior; `clsgd train dataset={kinds_of(signal)[0].dataset} dataset.path=…` learns one."
    require_signal(prior.layout, signal, f"{path} holds {signal}, so it", remedy)
