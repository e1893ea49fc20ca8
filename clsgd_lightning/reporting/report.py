"""A run's report: what each stage scores, beside the baselines, with pictures."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from clsgd_lightning.evaluation.metrics import Score
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.reporting import figures
from clsgd_lightning.reporting.figures import label
from clsgd_lightning.reporting.html import Media, Table, write_page
from clsgd_lightning.signals.bands import split_bands
from clsgd_lightning.signals.dataset import Example

COLUMNS = {
    "psnr_db": ("PSNR, dB", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "snr_gain_db": ("SNR gain, dB", ".2f"),
    "band_snr_gain_db": ("on the bands, dB", ".2f"),
    "lambda": ("λ", ".3g"),
}
_PLAYED_SECONDS = 10


def score_table(title: str, rows: Sequence[tuple[str, Mapping[str, Any]]]) -> Table:
    keys = [key for key in COLUMNS if any(key in row for _, row in rows)]
    cells = [[name, *(format(row[key], COLUMNS[key][1]) if key in row else "" for key in keys)] for name, row in rows]
    return Table(title, ["", *(COLUMNS[key][0] for key in keys)], cells)


def stage_tables(metrics: Mapping[str, Any]) -> list[Table]:
    methods = metrics["baselines"] | metrics["stages"]
    return [
        score_table(
            f"Test data at σ = {entry['sigma']:.4g}", [(label(name), rows[index]) for name, rows in methods.items()]
        )
        for index, entry in enumerate(metrics["evaluation"])
    ]


def wav(samples: np.ndarray, rate: int) -> bytes:
    content = io.BytesIO()
    soundfile.write(content, (0.6 * samples[: _PLAYED_SECONDS * rate]).clip(-1, 1), rate, "PCM_16", format="WAV")
    return content.getvalue()


def showcase(
    priors: Mapping[str, Prior], test: Sequence[Example], scores: Mapping[str, list[Score]], kept: str | None
) -> list[Media]:
    """Pictures and sounds of the test data. `kept` is the run's result, if it has one."""
    final = kept or list(priors)[-1]
    layout = priors[final].layout
    media = []
    if layout.signal != "images" and layout.kind != "frames" and layout.dimension in (2, 3):
        data = split_bands(test[0].clean, layout.rate) if layout.rate else test[0].clean
        media.append(
            Media("density.png", "The data, and the learned density", figures.png(figures.densities(data, priors)))
        )
    for level, result in enumerate(scores[final]):
        for index, (example, noisy, estimate) in enumerate(zip(test, result.noisy, result.estimates, strict=False)):
            name = f"denoised_{level}_{index}"
            caption = f"{example.name} at σ = {result.figures['sigma']:.4g}"
            if layout.signal == "images":
                panels = {
                    "Clean": example.clean,
                    f"Noisy, {result.figures['examples'][index]['noisy_psnr_db']:.2f} dB": noisy,
                }
                for method in (method for method in ("non_local_means", "packaged", final) if method in scores):
                    shown = scores[method][level]
                    panels[f"{label(method)}, {shown.figures['examples'][index]['psnr_db']:.2f} dB"] = shown.estimates[
                        index
                    ]
                figure = figures.images({title: x[len(x) // 2] if x.ndim == 3 else x for title, x in panels.items()})
            elif layout.rate:
                figure = figures.waveforms(example.clean, noisy, estimate, layout.rate)
            else:
                figure = figures.point_clouds(example.clean, noisy, estimate)
            media.append(Media(f"{name}.png", caption, figures.png(figure)))
            if layout.rate:
                waves = {"clean": example.clean, "noisy": noisy, "denoised": estimate}
                media += [Media(f"{name}_{kind}.wav", kind, wav(wave, layout.rate)) for kind, wave in waves.items()]
    return media


def write_report(run_dir: Path, metrics: Mapping[str, Any], media: list[Media], settings: str) -> None:
    for item in media:
        write_atomically(run_dir / "figures" / item.name, item.content)
    sketch = metrics["sketch"]
    seconds = metrics["seconds"]
    stages = ", ".join(
        f"{label(stage)} {seconds[stage]:.0f} s" for stage in seconds if stage not in ("train", "sketch")
    )
    kept = metrics["kept_stage"]
    packaged = metrics["packaged_validation_snr_gain_db"]
    facts = {"Data": metrics["data"]}
    if sketch:
        facts["Sketch"] = f"{sketch['count']:,} vectors ({sketch['vectors']}) in {sketch['size']:,} moments"
        facts["Compression ratio"] = f"{sketch['compression_ratio']:,.1f} (n·d / m)"
    else:
        facts["Sketch"] = "none: the prior was trained on the images themselves"
    facts["Time"] = f"sketch {seconds['sketch']:.0f} s, training {seconds['train']:.0f} s ({stages})"
    facts["Prior"] = f"from the stage {label(kept)}" if kept else "none"
    facts["Denoiser"] = metrics["denoiser"]
    if packaged is not None and kept:
        facts["Gain on validation data"] = (
            f"{metrics['validation_snr_gain_db']:.2f} dB; the packaged prior {packaged:.2f} dB"
        )
    tables = stage_tables(metrics)
    for entry in (entry for entry in metrics["evaluation"] if len(entry["examples"]) > 1):
        title = f"The final prior on each example, σ = {entry['sigma']:.4g}"
        tables.append(score_table(title, [(row["name"], row) for row in entry["examples"]]))
    title = "{experiment}, recipe={recipe}, algorithm={algorithm}".format_map(metrics["settings"])
    write_page(
        run_dir / "report.html", title, tables, media, facts=facts, warning=metrics["message"], settings=settings
    )
