"""Traces as users hold them: in arrays, and in files."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from clsgd_lightning.compute.progress import file_progress
from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.formats.traces.channel import channels_of
from clsgd_lightning.formats.traces.measurements import measurements_among
from clsgd_lightning.formats.traces.recording import read_recording
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.restoration.files import FileTask, FileWork, Sample
from clsgd_lightning.restoration.options import Request
from clsgd_lightning.restoration.traces.channels import denoise_channels
from clsgd_lightning.signals.kind import require_signal

log = logging.getLogger(__name__)

_SHOWN = 20_000  # samples


def _prior_of(request: Request) -> ConvolutionalPrior | None:
    prior: Any = request.chosen_prior
    if isinstance(request.options.noise, NoiseModel):
        raise UserError("A noise model is for images. For traces, give sigma or nothing.")
    if prior is not None:
        require_signal(prior.layout, "traces", "Denoising traces", "Leave it out.")
    return prior


def denoise_array(array: np.ndarray, mask: np.ndarray | None, request: Request) -> tuple[np.ndarray, list[str]]:
    result = array.copy() if mask is None else np.where(mask, np.nan, array)
    rate = None if request.rate is None else require_positive("rate", request.rate)
    columns = channels_of(result, request.axes, rate)
    prior = _prior_of(request)
    channels = columns if prior and prior.layout.channels > 1 else measurements_among(columns)
    if others := [column.name for column in columns if all(column is not channel for channel in channels)]:
        log.info("Left alone, since they hold no measurements: %s.", ", ".join(others))
    findings = denoise_channels(channels, prior, request.options, request.progress)
    if request.options.sigma is None:
        log.info("Found %s.", "; ".join(findings.found))
    if mask is not None:
        result = np.where(mask, array, np.rint(result) if array.dtype.kind != "f" else result).astype(array.dtype)
    return result, findings.doubts


class TraceWork(FileWork):
    needs_prior = False

    def __init__(self, task: FileTask) -> None:
        super().__init__(task)
        request = task.request
        self.recording = read_recording(
            task.source,
            request.axes,
            request.decimal,
            request.header,
            encoding=request.encoding,
            columns=request.columns,
        )
        if task.target.suffix.lower() not in self.recording.suffixes:
            raise UserError(f"Traces are written in the format that they came in. Give -o a {task.source.suffix} file.")

    def denoise(self) -> None:
        task = self.task
        channels = self.recording.channels
        if task.request.rate is not None:
            channels = [replace(channel, rate=require_positive("--rate", task.request.rate)) for channel in channels]
        before = channels[0].physical(slice(_SHOWN))
        with file_progress(task.source) as progress:
            findings = denoise_channels(channels, _prior_of(task.request), task.options, progress)
        task.found = "; ".join(findings.found)
        task.left_alone = self.recording.left_alone
        task.changed = findings.changed
        task.doubts = self.recording.doubts + findings.doubts
        after = channels[0].physical(slice(_SHOWN))
        task.sample = lambda: Sample(before, after, task.found, channels[0].rate)

    def save(self) -> None:
        self.recording.write(self.task.target)
