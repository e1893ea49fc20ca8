"""Traces, such as ECGs, spectra and sensor logs, cut into windows at several scales."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.formats.folders import TRACE_SUFFIXES
from clsgd_lightning.restoration.kind import Kind
from clsgd_lightning.signals.layout import Layout

_SHOWN_SAMPLES = 2000


class Traces(Kind):
    name = "traces"
    suffixes = TRACE_SUFFIXES
    usual = {"sketch.size": 12_000, "network.widths": [16] * 8, "network.dilations": [1, 2, 4, 8, 16, 4, 1]}
    has_full_scale = False
    refinements = ("pooling", "fine")
    ranking_side = 128

    def clean_signals(self, path: Path, layout: Layout, request: Any) -> list[np.ndarray]:
        from clsgd_lightning.formats.traces.recording import read_recording
        from clsgd_lightning.restoration.traces.channels import require_fit
        from clsgd_lightning.signals.traces import rates_differ

        channels = read_recording(path, None, request.decimal, request.header, encoding=request.encoding).channels
        require_fit(channels, layout)
        traces = [channel.physical() for channel in channels if not rates_differ(channel.rate, layout.rate)]
        return traces if layout.channels == 1 else [np.stack(traces, axis=1)]

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Any) -> tuple[np.ndarray, list[str]]:
        from clsgd_lightning.restoration.traces.files import denoise_array

        return denoise_array(array, mask, request)

    def file_work(self) -> Any:
        from clsgd_lightning.restoration.traces.files import TraceWork

        return TraceWork

    def axes_of(self, clean: np.ndarray) -> str | None:
        return "TC"[: clean.ndim]

    def baselines(self, prior: Any, validation: Sequence[Any], sigma: float) -> dict[str, Any]:
        return {"no_prior": self.reference()}

    def reference(self) -> Any:
        from clsgd_lightning.priors.file import default_prior
        from clsgd_lightning.restoration.options import Options, Request

        return lambda noisy, sigma: self.denoise(noisy, None, Request(Options(default_prior(), sigma)))[0]

    def preview(self, signal: np.ndarray) -> np.ndarray:
        from clsgd_lightning.reporting.figures import strip_chart

        return strip_chart(np.atleast_2d(signal)[0, : 2 * _SHOWN_SAMPLES])

    def media(self, layout: Layout, shown: Any) -> list[Any]:
        from clsgd_lightning.reporting import figures

        lines = {"Clean": shown.clean, "Noisy": shown.noisy}
        for method in ("no_prior", shown.final):
            if method in shown.estimates:
                lines[f"{figures.label(method)}, {shown.figures[method]['snr_gain_db']:+.2f} dB"] = shown.estimates[
                    method
                ]
        first = {title: line.reshape(len(line), -1)[:_SHOWN_SAMPLES, 0] for title, line in lines.items()}
        return [shown.picture(figures.traces(first, layout.rate))]
