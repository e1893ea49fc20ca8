"""A run's report: what each stage scores, beside the baselines, with pictures."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from matplotlib.figure import Figure

from clsgd_lightning.evaluation.metrics import Score
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.reporting import figures
from clsgd_lightning.reporting.figures import label
from clsgd_lightning.reporting.html import Media, Table, write_page
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.kind import kind_of

COLUMNS = {
    "psnr_db": ("PSNR, dB", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "snr_gain_db": ("SNR gain, dB", ".2f"),
    "band_snr_gain_db": ("on the bands, dB", ".2f"),
    "lambda": ("λ", ".3g"),
}
_PLAYED_SECONDS = 10
_MOST_SIGMAS = 6


def score_table(title: str, rows: Sequence[tuple[str, Mapping[str, Any]]]) -> Table:
    keys = [key for key in COLUMNS if any(key in row for _, row in rows)]
    cells = [[name, *(format(row[key], COLUMNS[key][1]) if key in row else "" for key in keys)] for name, row in rows]
    return Table(title, ["", *(COLUMNS[key][0] for key in keys)], cells)


def _noise_of(entry: Mapping[str, Any]) -> str:
    sigmas = [f"{sigma:.3g}" for sigma in entry.get("column_sigmas", ())]
    if len(set(sigmas)) < 2:
        return f"σ = {entry['sigma']:.4g}"
    return f"σ = {', '.join(sigmas[:_MOST_SIGMAS])}{', …' * (len(sigmas) > _MOST_SIGMAS)} in the columns"


def stage_tables(metrics: Mapping[str, Any]) -> list[Table]:
    """Returns a table for each σ: the kept prior's own score, its blend, the other stages and the baselines."""
    kept, blend = metrics["kept_stage"], metrics["blend"]
    methods = {label(kept): metrics["evaluation"]} if kept else {}
    if blend and blend["share"] < 1:
        methods[f"  {blend['share']:.0%} of it, blended with {metrics['without_a_prior']}"] = blend["evaluation"]
    methods |= {label(name): rows for name, rows in (metrics["stages"] | metrics["baselines"]).items()}
    tables = [
        score_table(f"Test data at {_noise_of(entry)}", [(name, rows[index]) for name, rows in methods.items()])
        for index, entry in enumerate(metrics["evaluation"])
    ]
    facts = {} if tables else score_facts(metrics)
    return tables + [Table("Validation data", ["", ""], [*map(list, facts.items())])] * bool(facts)


def score_facts(metrics: Mapping[str, Any]) -> dict[str, str]:
    """Returns the kept prior's own scores in words, and then those of its blend."""

    def described(scores: Mapping[str, Any]) -> str:
        gain = scores["validation_snr_gain_db"]
        parts = [] if gain is None else [f"gains {gain:.2f} dB on validation data"]
        for entry in scores["evaluation"][:1]:
            key, name = ("psnr_db", "a PSNR") if "psnr_db" in entry else ("snr_gain_db", "a gain")
            parts.append(f"has {name} of {entry[key]:.2f} dB on test data at σ = {entry['sigma']:.4g}")
        return ", and ".join(parts)

    facts = {"its own score": described(metrics)}
    if (blend := metrics["blend"]) and blend["share"] < 1:
        facts["its blend"] = f"{blend['share']:.0%} of it, with {metrics['without_a_prior']}, {described(blend)}"
    return {name: text for name, text in facts.items() if text}


def wav(samples: np.ndarray, rate: int) -> bytes:
    content = io.BytesIO()
    soundfile.write(content, (0.6 * samples[: _PLAYED_SECONDS * rate]).clip(-1, 1), rate, "PCM_16", format="WAV")
    return content.getvalue()


@dataclass(frozen=True)
class Shown:
    """One test example at one σ. `estimates` and `scores` are by method, and `final` is the run's result."""

    name: str
    caption: str
    clean: np.ndarray
    noisy: np.ndarray
    estimates: dict[str, np.ndarray]
    scores: dict[str, dict[str, Any]]
    final: str

    def picture(self, figure: Figure) -> Media:
        return Media(f"{self.name}.png", self.caption, figures.png(figure))

    def sound(self, title: str, wave: np.ndarray, rate: int) -> Media:
        return Media(f"{self.name}_{title}.wav", title, wav(wave, rate))


def showcase(
    priors: Mapping[str, Prior], test: Sequence[Example], scores: Mapping[str, list[Score]], kept: str | None
) -> list[Media]:
    """Pictures and sounds of the test data. `kept` is the run's result, if it has one."""
    final = kept or list(priors)[-1]
    layout = priors[final].layout
    kind = kind_of(layout)
    media = []
    if (points := kind.points_of(layout, test[0].clean)) is not None:
        density = figures.png(figures.densities(points, priors))
        media.append(Media("density.png", "The data, and the learned density", density))
    for level, result in enumerate(scores[final]):
        for index, (example, noisy) in enumerate(zip(test, result.noisy, strict=False)):
            caption = f"{example.name} at {_noise_of(result.scores)}"
            estimates = {method: rows[level].estimates[index] for method, rows in scores.items()}
            scored = {method: rows[level].scores["examples"][index] for method, rows in scores.items()}
            shown = Shown(f"denoised_{level}_{index}", caption, example.clean, noisy, estimates, scored, final)
            media += kind.media(layout, shown)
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
        facts["Sketch"] = "none: the prior was trained on the data itself"
    sketching = f"sketch {seconds['sketch']:.0f} s, " if "privacy" not in metrics else ""
    facts["Time"] = f"{sketching}training {seconds['train']:.0f} s ({stages})"
    if metrics.get("left_out"):
        facts["Left out"] = " ".join(metrics["left_out"])
    if "privacy" in metrics:
        facts["Privacy"] = metrics["privacy"]
    if samples := metrics.get("samples"):
        distance = f"distance of the columns {samples['ks_distance']:.3f}, " if "ks_distance" in samples else ""
        facts["Drawn rows"] = f"{distance}error of the correlations {samples['correlation_error']:.3f}, as means"
        if "told" in samples:
            facts["Told from real rows"] = f"with an AUC of {samples['told']:.3f}, where 0.5 is chance"
        if metrics.get("furthest_pairs"):
            facts["Pairs that are furthest off"] = "; ".join(metrics["furthest_pairs"])
    if metrics.get("estimator"):
        facts["Estimator"] = metrics["estimator"]
    facts["Prior"] = f"from the stage {label(kept)}" if kept else "none"
    facts["Denoiser"] = metrics["denoiser"]
    facts |= {name.capitalize(): text for name, text in score_facts(metrics).items()}
    if packaged is not None and kept:
        facts[f"With {metrics['without_a_prior']}"] = f"a gain of {packaged:.2f} dB on validation data"
    tables = stage_tables(metrics)
    if parts := [
        [str(number), f"{x['rows']:,}", f"{x['missed']:.1%}", x["in"]]
        for number, x in enumerate(metrics.get("parts", ()), 1)
    ]:
        tables.append(
            Table("The parts of the sketch", ["part", "rows", "missed by the drawn rows, at most", "in"], parts)
        )
    for entry in (entry for entry in metrics["evaluation"] if len(entry["examples"]) > 1):
        title = f"The prior by itself on each example, {_noise_of(entry)}"
        tables.append(score_table(title, [(row["name"], row) for row in entry["examples"]]))
    title = ", ".join(
        f"{key}={metrics['settings'][key]}"
        for key in ("experiment", "recipe", "algorithm")
        if key in metrics["settings"]
    )
    write_page(
        run_dir / "report.html", title, tables, media, facts=facts, warning=metrics["message"], settings=settings
    )
