"""Traces, such as ECGs, spectra and sensor logs, cut into windows at several scales."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from clsgd_lightning.errors import require_positive
from clsgd_lightning.formats.folders import TRACE_SUFFIXES
from clsgd_lightning.signals.kind import STEPS_ON_RAW_SIGNALS, Kind, Settings

if TYPE_CHECKING:
    from clsgd_lightning.signals.kind import Denoiser, Example, FileWork, Layout, Media, Prior, Request, Shown

_SHOWN_SAMPLES = 2000


class Traces(Kind):
    name = "traces"
    signal = "traces"
    dataset = "traces"
    dataset_class = "clsgd_lightning.signals.TraceDataset"
    suffixes = TRACE_SUFFIXES
    recipes = ("synthesis", "direct")
    smallest_size = 3
    is_convolutional = True
    has_full_scale = False
    training_contrast = 0.2
    refinements = ("pooling", "fine")
    ranking_side = 128

    def describe(self, layout: Layout) -> str:
        channels = f" in {layout.channels} channels" if layout.channels > 1 else ""
        rate = f" at {layout.rate:.4g} Hz" if layout.rate else ""
        return f"traces{channels}{rate}, in windows of {layout.size} samples{layout.described_strides}"

    def dimension(self, layout: Layout) -> int:
        return len(layout.strides) * layout.channels * layout.size

    def check(self, layout: Layout) -> None:
        if layout.rate is not None:
            object.__setattr__(layout, "rate", require_positive("The sample rate", layout.rate))

    def settings_like(self, layout: Layout) -> dict[str, Any]:
        return {"taps": layout.size, "strides": list(layout.strides), "channels": layout.channels, "rate": layout.rate}

    def contrast(self, planes: np.ndarray) -> float:
        from clsgd_lightning.noise.traces import contrast_of_trace

        return float(np.mean([contrast_of_trace(trace) for trace in planes[:, 0]]))

    def defaults(self, layout: Layout, recipe: str, is_private: bool) -> Settings:
        """σ is a fraction of the deviation: 1 is an SNR of 0 dB, and 0.316 one of 10 dB."""
        return (STEPS_ON_RAW_SIGNALS if recipe == "direct" else {}) | {
            "sketch.size": 12_000,
            "network.explicit": False,
            "network.widths": [16] * 8,
            "network.dilations": [1, 2, 4, 8, 16, 4, 1],
            "prior.scale_invariant": True,
            "prior.sigma_range": [0.02, 1.6],
            "evaluation.sigmas": [1, 0.316],
        }

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Request) -> tuple[np.ndarray, list[str]]:
        from clsgd_lightning.restoration.traces.files import denoise_array

        return denoise_array(array, mask, request)

    def file_work(self) -> type[FileWork]:
        from clsgd_lightning.restoration.traces.files import TraceWork

        return TraceWork

    def clean_signals(self, path: Path, layout: Layout, request: Request) -> list[np.ndarray]:
        from clsgd_lightning.formats.traces.recording import read_recording
        from clsgd_lightning.restoration.traces.channels import require_fit
        from clsgd_lightning.signals.traces import rates_differ

        channels = read_recording(path, None, request.decimal, request.header, encoding=request.encoding).channels
        require_fit(channels, layout)
        traces = [channel.physical() for channel in channels if not rates_differ(channel.rate, layout.rate)]
        return traces if layout.channels == 1 else [np.stack(traces, axis=1)]

    def default_denoiser(self) -> Denoiser:
        from clsgd_lightning.priors.file import default_prior
        from clsgd_lightning.restoration.options import Options, Request

        return lambda noisy, sigma: self.denoise(noisy, None, Request(Options(default_prior(), sigma)))[0]

    def axes_of(self, clean: np.ndarray) -> str | None:
        return "TC"[: clean.ndim]

    def baselines(self, prior: Prior, validation: Sequence[Example], sigma: float) -> dict[str, Denoiser]:
        return {"no_prior": self.default_denoiser()}

    def preview(self, signal: np.ndarray) -> np.ndarray:
        from clsgd_lightning.reporting.figures import strip_chart

        return strip_chart(np.atleast_2d(signal)[0, : 2 * _SHOWN_SAMPLES])

    def media(self, layout: Layout, shown: Shown) -> list[Media]:
        from clsgd_lightning.reporting import figures

        lines = {"Clean": shown.clean, "Noisy": shown.noisy}
        for method in ("no_prior", shown.final):
            if method in shown.estimates:
                title = f"{figures.label(method)}, {shown.scores[method]['snr_gain_db']:+.2f} dB"
                lines[title] = shown.estimates[method]
        first = {title: line.reshape(len(line), -1)[:_SHOWN_SAMPLES, 0] for title, line in lines.items()}
        return [shown.picture(figures.traces(first, layout.rate))]
