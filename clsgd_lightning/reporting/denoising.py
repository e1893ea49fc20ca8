"""The report of `clsgd denoise`: evidence for a user who has no clean signal to compare with."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from clsgd_lightning.noise.blocks import RADIUS, bin_2x2, blocks_of
from clsgd_lightning.noise.invalid_pixels import invalid_pixels, sample_of
from clsgd_lightning.noise.level_map import NoiseLevelMap
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.tiles import sample_tiles
from clsgd_lightning.reporting import figures
from clsgd_lightning.reporting.html import Media, Table, require_page_name, write_page
from clsgd_lightning.reporting.report import wav
from clsgd_lightning.restoration.files import Sample

_MOST_SHOWN = 8
_CROP = 96
_LONGEST_SIDE = 900
_READING = (
    "What was removed should look like noise. Outlines or texture in it are lost detail: lower --strength. "
    "In the plots, what was removed should lie on the noise that was found, or a little below it."
)


def _crops(clean: np.ndarray, side: int) -> dict[str, tuple[int, int]]:
    """The corners of the busiest and of a homogeneous spot in (H, W, C)."""
    corners = [
        (top, left)
        for top in np.linspace(0, clean.shape[0] - side, 12, dtype=int).tolist()
        for left in np.linspace(0, clean.shape[1] - side, 12, dtype=int).tolist()
    ]
    steps = [clean[top : top + side, left : left + side].std(axis=(0, 1)).sum() for top, left in corners]
    order = np.argsort(steps)
    return {"detail": corners[order[-1]], "homogeneous": corners[order[len(order) // 6]]}


def _pictures(before: np.ndarray, after: np.ndarray) -> Figure:
    """Pixels (H, W, C), with one grey scale for before and after."""
    shown = np.s_[..., : 3 if before.shape[2] >= 3 else 1]
    known = ~invalid_pixels(before)[0]
    before, after = before[shown].astype(float), after[shown].astype(float)
    values = sample_of(np.where(known[..., None], after, np.nan))
    low, high = np.nanquantile(values, [0.002, 0.998]) if np.isfinite(values).any() else (0.0, 1.0)
    with np.errstate(invalid="ignore"):
        removed = np.nan_to_num(before - after)
    reach = 3 * float(sample_of(removed).std()) or 1.0
    before, after = ((x - low) / ((high - low) or 1.0) for x in (before, after))
    panels = {"Before": before, "After": after, f"Removed, ±{reach:.3g}": 0.5 + removed / (2 * reach)}
    side = min(_CROP, *known.shape)
    step = -(-max(known.shape) // _LONGEST_SIDE)
    crops = _crops(np.nan_to_num(after).clip(0, 1), side)
    aspect = float(np.clip(known.shape[0] / known.shape[1], 0.4, 1.3))
    figure = Figure((13.5, 4.5 * (2 + aspect) + 0.4), layout="constrained")
    grid = figure.subplots(3, 3, height_ratios=[aspect, 1, 1])
    for (title, image), (whole, *zooms) in zip(panels.items(), grid.T, strict=True):
        image = np.nan_to_num(image, nan=0.5 if "Removed" in title else 1.0).clip(0, 1)
        extent = (0, known.shape[1], known.shape[0], 0)
        whole.imshow(image[::step, ::step], cmap="gray", vmin=0, vmax=1, extent=extent)
        whole.set_title(title)
        for zoom, (top, left), colour in zip(zooms, crops.values(), ("tab:orange", "tab:cyan"), strict=True):
            whole.add_patch(Rectangle((left, top), side, side, fill=False, color=colour))
            zoom.imshow(
                image[top : top + side, left : left + side], cmap="gray", vmin=0, vmax=1, interpolation="nearest"
            )
            zoom.spines[:].set(color=colour, linewidth=2)
    for axes in grid.flat:
        axes.set(xticks=[], yticks=[])
    return figure


def _against_brightness(axes: Axes, before: np.ndarray, after: np.ndarray, model: NoiseModel) -> None:
    colours = [f"C{index}" for index in range(len(model.level_functions))]
    if model.colour:
        colours[:3] = ["tab:red", "tab:green", "tab:blue"]
    for channel in range(len(model.level_functions)):
        noisy, levels = (sample_of(x[..., channel], 1 << 17) for x in (before, after))
        changed = np.flatnonzero(
            np.isfinite(noisy) & ~sample_of(invalid_pixels(before[..., [channel]])[0], 1 << 17).astype(bool)
        )
        if len(changed) < 16:
            continue
        groups = np.array_split(changed[np.argsort(levels[changed])], min(24, len(changed) // 16))
        centres = np.array([np.median(levels[group]) for group in groups])
        axes.plot(centres, model.deviation(channel, centres), color=colours[channel], label="noise found")
        removed = [np.std(noisy[group] - levels[group]) for group in groups]
        axes.plot(centres, removed, "o", color=colours[channel], markersize=4, label="removed")
    axes.set(xlabel="brightness", ylabel="standard deviation", title="Against brightness", ylim=(0, None))


def _against_frequency(axes: Axes, before: np.ndarray, after: np.ndarray, model: NoiseModel) -> None:
    """Plots the spectra of the first plane, in units of its noise."""
    invalid = invalid_pixels(before)
    planes = []
    for image in (before, after):
        tiles = [
            [c.stabilise(x) for c, x in zip(model.level_functions, t, strict=False)]
            for t in sample_tiles(image, invalid=invalid)
        ]
        planes.append([np.tensordot(model.basis[:1], tile, 1) for tile in tiles])
    signals = {"before": planes[0], "after": planes[1], "removed": [b - a for b, a in zip(*planes, strict=True)]}
    rings = [(low <= RADIUS) & (low + width > RADIUS) for low, width in ((7, 4), (5.5, 1.5), (4, 1.5), (3, 1), (2, 1))]
    points: dict[str, list[tuple[float, float]]] = {name: [] for name in (*signals, "noise found")}
    spectrum = model.spectra[0]
    for scale in range(3):
        new_rings = rings[3:] if scale else rings  # the finer scale has covered the others
        for name, tiles_at_scale in signals.items():
            coefficients = blocks_of(tiles_at_scale, 4000).coefficients[0]
            if coefficients.size:
                power = np.square(coefficients).mean(axis=0) * 4**scale
                points[name] += [(RADIUS[r].mean() / 16 / 2**scale, power[r].mean()) for r in new_rings]
            signals[name] = [bin_2x2(tile) for tile in tiles_at_scale]
        power = spectrum.tables[0].ravel()[1:] * 4**scale
        points["noise found"] += [(RADIUS[r].mean() / 16 / 2**scale, power[r].mean()) for r in new_rings]
        spectrum = spectrum.downsampled()
    for (name, pairs), style in zip(points.items(), ("C7-", "C2-", "C0o", "C0-"), strict=True):
        if pairs and model.spectra[0].sigma:
            frequencies, powers = np.transpose(pairs)
            axes.semilogy(frequencies, np.sqrt(powers) / model.spectra[0].sigma, style, markersize=4, label=name)
    axes.set(xlabel="cycles per pixel", ylabel="amplitude / noise", title="Against frequency")


def _plots(before: np.ndarray, after: np.ndarray, model: NoiseModel) -> Figure:
    figure = Figure((13.5, 4), layout="constrained")
    for axes, draw in zip(figure.subplots(1, 2), (_against_brightness, _against_frequency), strict=True):
        with np.errstate(invalid="ignore"):
            draw(axes, before, after, model)
        handles, labels = axes.get_legend_handles_labels()
        by_label = dict(zip(labels, handles, strict=True))
        axes.legend(by_label.values(), by_label.keys())
        axes.grid(alpha=0.3)
    return figure


def _level_map(level_map: NoiseLevelMap) -> Figure:
    figure = Figure((6, 5), layout="constrained")
    axes = figure.subplots()
    height, width = level_map.size
    factors = level_map.factors[0, level_map.factors.shape[1] // 2]
    figure.colorbar(axes.imshow(factors, extent=(0, width, height, 0), vmin=0), label="factor on the noise")
    axes.set_title("Against position")
    return figure


def _spread(deviations: np.ndarray) -> Figure:
    figure = Figure((8, 6.5), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.imshow(deviations, vmin=0, cmap="magma"), label="standard deviation")
    axes.set(title="The spread of the draws: where the result is least sure", xticks=[], yticks=[])
    return figure


def _levels_over_time(levels: np.ndarray) -> Figure:
    figure = Figure((13.5, 2.5), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(*levels)
    axes.set(xlabel="seconds", ylabel="σ of the noise", title="Against time")
    return figure


def _media(name: str, sample: Sample, before: np.ndarray, after: np.ndarray) -> list[Media]:
    model = sample.noise
    if isinstance(model, NoiseModel):
        media = [Media("pictures.png", name, figures.png(_pictures(before, after)))]
        if not model.is_noiseless:
            media.append(Media("noise.png", f"{name}: {model}", figures.png(_plots(before, after, model))))
        if model.level_map is not None:
            media.append(Media("map.png", name, figures.png(_level_map(model.level_map))))
        return media
    if before.ndim == 3:
        spreads = [] if sample.spread is None else [Media("spread.png", name, figures.png(_spread(sample.spread)))]
        return [Media("pictures.png", name, figures.png(_pictures(before, after))), *spreads]
    if before.ndim == 1:
        lines = {"Before": before, "After": after, "Removed": before - after}
        views = {"start": {title: line[:2000] for title, line in lines.items()}} | (
            {"more": lines} if len(before) > 4000 else {}
        )
        return [
            Media(f"{view}.png", name, figures.png(figures.traces(shown, sample.rate))) for view, shown in views.items()
        ]
    if not sample.rate:
        return [Media("points.png", name, figures.png(figures.point_clouds(None, before, after)))]
    waves = {"before": before[:, 0], "after": after[:, 0], "removed": before[:, 0] - after[:, 0]}
    media = [Media("spectrograms.png", name, figures.png(figures.spectrograms(waves, sample.rate)))]
    if sample.levels is not None:
        media.append(Media("levels.png", name, figures.png(_levels_over_time(sample.levels))))
    return media + [Media(f"{kind}.wav", kind, wav(wave, sample.rate)) for kind, wave in waves.items()]


class _Entry(NamedTuple):
    row: list[str]
    media: list[Media]
    is_doubtful: bool


class DenoisingReport:
    """A row for each file, and pictures of a few. Doubtful files come first."""

    def __init__(self, path: Path, title: str = "Denoising report") -> None:
        require_page_name(path, "--report")
        self.path, self.title = path, title
        self.has_images = False
        self.entries: list[_Entry] = []

    def add(self, name: str, sample: Sample, doubts: Sequence[str] = ()) -> None:
        after = sample.after[: len(sample.before)]
        before = sample.before[: len(after)]  # a lossy codec may change the length
        with np.errstate(invalid="ignore"):
            removed = np.nan_to_num(sample_of(before, 1 << 18) - sample_of(after, 1 << 18))
        row = [name, str(sample.noise), f"{removed.std():.3g}", f"{-removed.mean():+.2g}", " ".join(doubts)]
        ahead = sum(entry.is_doubtful or not doubts for entry in self.entries)
        media = _media(name, sample, before, after) if ahead < _MOST_SHOWN else []
        self.entries.append(_Entry(row, media, bool(doubts)))
        self.has_images |= isinstance(sample.noise, NoiseModel)

    def extend(self, other: "DenoisingReport") -> None:
        self.has_images |= other.has_images
        self.entries += other.entries

    def write(self, failures: list[str]) -> None:
        entries = sorted(self.entries, key=lambda entry: not entry.is_doubtful)
        header = ["file", "noise", "σ of what was removed", "change of the mean", "doubts"]
        table = Table("Files", header, [entry.row for entry in entries])
        media = [item for entry in entries[:_MOST_SHOWN] for item in entry.media]
        facts = {"How to read this": _READING} if self.has_images else {}
        write_page(self.path, self.title, [table], media, facts=facts, warning=" ".join(failures))
