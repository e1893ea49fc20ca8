"""The figures of a run. File names stay out of them, since fonts lack many scripts."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter

from clsgd_lightning.priors.prior import Prior

LABELS = {
    "clsgd": "CL-SGD",
    "likelihood": "The raw rows' likelihood",
    "score_matching": "Convolutional prior",
    "packaged": "Packaged prior",
    "no_prior": "No prior",
    "non_local_means": "Non-local means",
}
_CURVES = {"loss": "loss", "sketch_error": "held-back sketch error", "effective_fraction": "effective sample size / P"}
_DENSITY_POINTS = 1 << 15


def label(name: str) -> str:
    """Returns the name of a stage or a baseline, for people to read."""
    return LABELS.get(name, name.replace("_", " ").capitalize())


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return content.getvalue()


def curves(histories: Mapping[str, Sequence[Mapping[str, float]]]) -> Figure:
    panels = [(stage, key) for stage, history in histories.items() for key in _CURVES if key in history[-1]]
    rows = -(-len(panels) // 3)
    figure = Figure((12, 2.8 * rows), layout="constrained")
    for index, (stage, key) in enumerate(panels, 1):
        steps, values = zip(*((entry["step"], entry[key]) for entry in histories[stage] if key in entry), strict=True)
        axes = figure.add_subplot(rows, 3, index, xlabel="step", title=f"{label(stage)}: {_CURVES[key]}")
        axes.plot(steps, values)
        axes.set_yscale("log" if min(values) > 0 and max(values) > 10 * min(values) else "linear")
        axes.grid(alpha=0.3)
    return figure


def images(panels: Mapping[str, np.ndarray]) -> Figure:
    """Images side by side, above zooms on the first one's busiest spot."""
    first = next(iter(panels.values()))
    clean = first if first.ndim == 2 else first.mean(axis=2)
    side = min(64, *clean.shape)
    detail = uniform_filter(np.abs(clean - uniform_filter(clean, 7)), side)
    centre = np.unravel_index(detail.argmax(), clean.shape)
    top, left = (
        int(np.clip(middle - side // 2, 0, end - side)) for middle, end in zip(centre, clean.shape, strict=True)
    )
    aspect = float(np.clip(clean.shape[0] / clean.shape[1], 0.4, 1.5))
    figure = Figure((2.9 * len(panels), 2.9 * (1 + aspect) + 0.4), layout="constrained")
    grid = figure.subplots(2, len(panels), squeeze=False, height_ratios=[aspect, 1])
    limits = {"cmap": "gray", "vmin": min(0, clean.min()), "vmax": max(1, clean.max())}
    for (title, image), (whole, zoom) in zip(panels.items(), grid.T, strict=True):
        image = image if image.ndim == 2 else image.clip(0, 1)
        whole.imshow(image, **limits)
        whole.add_patch(Rectangle((left, top), side, side, fill=False, color="tab:orange"))
        whole.set_title(title)
        zoom.imshow(image[top : top + side, left : left + side], interpolation="nearest", **limits)
        whole.axis("off")
        zoom.axis("off")
    return figure


def side_by_side(panels: Mapping[str, np.ndarray]) -> Figure:
    """Images from 0 to 1."""
    figure = Figure((2.8 * len(panels), 3.1), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.axis("off")
    return figure


def waveforms(clean: np.ndarray, noisy: np.ndarray, estimate: np.ndarray, rate: int) -> Figure:
    figure = Figure((12, 5.5), layout="constrained")
    start = max(0, min(int(np.abs(clean).argmax()), len(clean) - 160))
    time = 1000 * np.arange(len(clean)) / rate
    spans = {"Whole clip": slice(None, None, 1 + len(clean) // 50_000), "Zoom": slice(start, start + 160)}
    for axes, (title, span) in zip(figure.subplots(2), spans.items(), strict=True):
        for name, wave, colour in (
            ("noisy", noisy, "0.75"),
            ("clean", clean, "black"),
            ("denoised", estimate, "tab:red"),
        ):
            axes.plot(time[span], wave[span], color=colour, linewidth=0.9, label=name)
        axes.set(title=title, xlabel="ms")
    figure.axes[0].legend(ncols=3, loc="upper right")
    return figure


def traces(lines: Mapping[str, np.ndarray], rate: float | None) -> Figure:
    """One below the other, on one scale."""
    figure = Figure((13.5, 1.8 * len(lines)), layout="constrained")
    column = figure.subplots(len(lines), 1, sharex=True, squeeze=False)[:, 0]
    height = 1.1 * max(np.ptp(line[np.isfinite(line)]) if np.isfinite(line).any() else 0 for line in lines.values())
    for axes, (title, line) in zip(column, lines.items(), strict=True):
        axes.plot(np.arange(len(line)) / (rate or 1), line, linewidth=0.7)
        middle = np.mean(axes.get_ylim())
        axes.set(title=title, ylim=(middle - (height or 1) / 2, middle + (height or 1) / 2))
    column[-1].set_xlabel("seconds" if rate else "samples")
    return figure


def strip_chart(trace: np.ndarray, rows: int = 4) -> np.ndarray:
    """A trace in several rows, as a grey image from 0 to 1."""
    figure = Figure((4, 4), layout="constrained")
    canvas = FigureCanvasAgg(figure)
    for axes, part in zip(figure.subplots(rows, 1, sharey=True), np.array_split(trace, rows), strict=True):
        axes.plot(part, "k", linewidth=0.6)
        axes.axis("off")
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., 0] / 255


def spectrograms(waves: Mapping[str, np.ndarray], rate: int) -> Figure:
    """The first half minute of each, on one scale."""
    figure = Figure((13.5, 4), layout="constrained")
    window = np.hanning(min(1024, len(next(iter(waves.values())))))
    spectra = {
        title: np.abs(np.fft.rfft(sliding_window_view(wave[: 30 * rate], len(window))[::512] * window)).T
        for title, wave in waves.items()
    }
    peak = max(np.nanmax(spectrum) for spectrum in spectra.values()) or 1.0
    for axes, (title, spectrum) in zip(figure.subplots(1, len(waves), sharey=True), spectra.items(), strict=True):
        extent = (0, 512 * spectrum.shape[1] / rate, 0, rate / 2000)
        levels = 20 * np.log10(spectrum / peak + 1e-6)
        axes.imshow(levels, origin="lower", aspect="auto", extent=extent, vmin=-90, vmax=0, cmap="magma")
        axes.set(title=title.capitalize(), xlabel="s")
    figure.axes[0].set_ylabel("kHz")
    return figure


def _plane(points: np.ndarray) -> np.ndarray:
    """(2, n): the first two coordinates, or the one coordinate against the row number."""
    return points[:, :2].T if points.shape[1] > 1 else np.stack([points[:, 0], np.arange(len(points))])


def point_clouds(clean: np.ndarray | None, noisy: np.ndarray, estimate: np.ndarray) -> Figure:
    figure = Figure((10, 5), layout="constrained")
    panels = {"Noisy": noisy, "Denoised": estimate}
    for axes, (title, points) in zip(figure.subplots(1, 2, sharex=True, sharey=True), panels.items(), strict=True):
        if clean is not None:
            axes.scatter(*_plane(clean[:2000]), s=2, color="0.6", label="clean")
        axes.scatter(*_plane(points[:700]), s=6, color="tab:red", label=title.lower())
        axes.set_title(title)
        axes.legend(loc="upper right")
    return figure


@torch.no_grad()
def densities(data: np.ndarray | None, priors: Mapping[str, Prior], corners: np.ndarray | None = None) -> Figure:
    """Vectors (n, 2 or 3) beside each prior's density, summed over the third coordinate if there is one.

    Parameters
    ----------
    data
        (n, 2) or (n, 3), in its own units. None shows the densities alone.
    priors
        By name.
    corners
        (2, d), of the region to show. None takes the data's.

    Returns
    -------
    Figure
        Matplotlib's.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> mixture = MixtureFit(sketch, components=2).to_prior((0.05, 0.5))
    >>> len(densities(np.random.randn(100, 2), {"mixture": mixture}).axes)
    2
    """
    count = len(priors) + (data is not None)
    columns = min(4, count)
    rows = -(-count // columns)
    figure = Figure((4 * columns, 4 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    region = data if corners is None else corners
    assert region is not None
    margin = 0.1 * np.ptp(region, axis=0)
    side = 180 if region.shape[1] == 2 else 48
    ticks = np.linspace(region.min(axis=0) - margin, region.max(axis=0) + margin, side).T
    if data is not None:
        first = panels.pop(0)
        first.scatter(data[:5000, 0], data[:5000, 1], s=2)
        first.set(title="Held-out data", xlim=ticks[0, [0, -1]], ylim=ticks[1, [0, -1]])
    nodes = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, region.shape[1])
    for axes, (name, prior) in zip(panels, priors.items(), strict=True):
        sigma = prior.smoothing(None)
        tiles = prior.layout.to_vectors(nodes).to(prior.device).split(_DENSITY_POINTS)
        density = torch.cat([-prior(tile, sigma) for tile in tiles]).softmax(0).view(side, side, -1).sum(2)
        axes.pcolormesh(ticks[0], ticks[1], density.cpu().numpy().T, cmap="magma", rasterized=True)
        smoothing = f" at σ = {sigma * prior.layout.typical_unit:.3g}" if sigma else ""
        axes.set_title(name if data is None else f"{label(name)}: exp(−R){smoothing}", parse_math=False)
    return figure
