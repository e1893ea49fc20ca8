"""Priors of one's own on real traces and images, with no options. Finished runs are reused."""

import argparse
import io
import sys
import warnings
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measuring import CLSGD, best_times, hardware, markdown, publish, run_measured, train_on
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.signal import find_peaks
from skimage.restoration import denoise_wavelet

from clsgd_lightning import denoise, load_prior, restore
from clsgd_lightning.evaluation.metrics import add_noise, psnr, snr_gain
from clsgd_lightning.priors.convolutional import STARTS
from clsgd_lightning.reporting import figures
from clsgd_lightning.signals.planes import central_crop

SNRS = (0, 10)
RATE = 360
SIGMA = 25 / 255
RECORDINGS = ("eeg_ec", "ppg", "resp", "acc", "rentals")
IMAGES = ("print", "histology", "handwriting")


@cache
def learned(name, *settings):
    directory, _ = train_on(options.data, options.output, name, *settings)
    return load_prior(directory / "prior.safetensors")


def alone(prior):
    """Its network, with no other filter beside it."""
    settings = prior.estimator

    def run(noisy, sigma):
        prior.estimator = replace(settings, share=1, refinement="fine")
        try:
            return denoise(noisy, prior, sigma)
        finally:
            prior.estimator = settings

    return run


def wavelets(noisy, sigma):
    """BayesShrink on sym4, over 16 shifts."""
    shifted = (denoise_wavelet(np.roll(noisy, k), sigma, "sym4", rescale_sigma=False) for k in range(16))
    return np.mean([np.roll(result, -k) for k, result in enumerate(shifted)], axis=0)


def ecg_cases(snr):
    for seed, file in enumerate(sorted((options.data / "ecg" / "test").iterdir())):
        clean = np.load(file).astype(float)
        sigma = clean.std() / 10 ** (snr / 20)
        yield file, clean, add_noise(clean, sigma, seed), sigma


def peaks_kept(clean, result):
    sign = np.sign(np.mean((clean - np.median(clean)) ** 3))
    before, after = (sign * (x - np.median(clean)) for x in (clean, result))
    peaks = find_peaks(before, 0.5 * before.max(), distance=RATE // 4)[0]
    return after[peaks].mean() / before[peaks].mean()


def learned_from_noisy(snr):
    folder = options.output / f"noisy {snr}"
    if not (folder / "clean").exists():
        (folder / "noisy").mkdir(parents=True, exist_ok=True)
        for file, _, noisy, _ in ecg_cases(snr):
            np.save(folder / "noisy" / file.name, noisy)
        run_measured(["env", "-C", folder, *CLSGD, "denoise", "noisy", "-o", "clean", "--learn"])
    return [np.load(folder / "clean" / file.name) for file, *_ in ecg_cases(snr)]


def traces_table():
    own, direct = learned("ecg"), learned("ecg", "recipe=direct")
    methods = {
        "cycle-spun wavelets, given σ": wavelets,
        "no prior, blind": lambda noisy, _: denoise(noisy, axes="T"),
        "a prior from a sketch of 40 other records, blind": lambda noisy, _: denoise(noisy, own),
        "its network alone, given σ": alone(own),
        "`recipe=direct`, blind": lambda noisy, _: denoise(noisy, direct),
        "that network alone, given σ": alone(direct),
        "`--learn`, on the four noisy records alone": None,
    }
    rows = []
    for name, method in methods.items():
        row = [name]
        for snr in SNRS:
            cases = list(ecg_cases(snr))
            results = [method(noisy, sigma) for *_, noisy, sigma in cases] if method else learned_from_noisy(snr)
            row.append(f"{np.mean([snr_gain(*case[1:3], x) for case, x in zip(cases, results, strict=True)]):.2f}")
        rows.append([*row, f"{np.mean([peaks_kept(case[1], x) for case, x in zip(cases, results, strict=True)]):.1%}"])
    return markdown(["gain on `ecg`, dB", "SNR 0 dB", "SNR 10 dB", "height of the peaks, at 10 dB"], rows)


def recordings_table():
    """A recording has noise of its own, which counts as signal here."""
    rows = []
    for name in RECORDINGS:
        clean = np.loadtxt(options.data / "recordings" / f"{name}.csv", delimiter=",", skiprows=1, usecols=1)
        rows.append([f"`{name}`"])
        for snr in SNRS:
            sigma = clean.std() / 10 ** (snr / 20)
            noisy = add_noise(clean, sigma)
            results = wavelets(noisy, sigma), denoise(noisy, sigma=sigma, axes="T"), denoise(noisy, axes="T")
            rows[-1].append(" / ".join(f"{snr_gain(clean, noisy, result):.2f}" for result in results))
    return markdown(["gain in dB: wavelets, given σ / no prior, given σ / blind", "SNR 0 dB", "SNR 10 dB"], rows)


def day_table():
    clean = np.resize(next(ecg_cases(10))[1], 86_400 * RATE)
    np.save(options.output / "day.npy", add_noise(clean, 0.06))
    command = [*CLSGD, "denoise", options.output / "day.npy", "-o", options.output / "day out.npy", "--overwrite"]
    ways = {"no prior": [], "a prior": ["--prior", options.output / "ecg" / "prior.safetensors"]}
    learned("ecg")
    rows = [[name, *map("{:.2g}".format, run_measured([*command, *words]))] for name, words in ways.items()]
    return f"{markdown(['a day of one lead at 360 Hz, in float64', 'seconds', 'GB'], rows)}\n{hardware()}.\n"


def images_of(name, part="test"):
    return [np.array(Image.open(file))[:192, :192] / 255 for file in sorted((options.data / name / part).iterdir())]


def mean_psnr(method, images):
    return np.mean([psnr(x, method(add_noise(x, SIGMA, seed), SIGMA)) for seed, x in enumerate(images)])


def with_prior(prior, quality=None):
    return lambda noisy, sigma: denoise(noisy, prior, sigma, quality=quality)


@cache
def tuned_bm3d(name):
    """In colour if the images are, with the factor on σ that is best on two of the training images."""
    import bm3d

    def scaled(factor):
        return lambda noisy, sigma: (bm3d.bm3d_rgb if noisy.ndim == 3 else bm3d.bm3d)(noisy, factor * sigma)

    return max(map(scaled, (0.8, 0.9, 1, 1.1)), key=partial(mean_psnr, images=images_of(name, "train")[:2]))


def images_table():
    methods = {
        "BM3D, tuned": tuned_bm3d,
        "the packaged prior": lambda name: with_prior(None),
        "the same, `--quality best`": lambda name: with_prior(None, "best"),
        "the starting network alone": lambda name: alone(load_prior(STARTS[learned(name).layout.channels])),
        "that network after learning from the sketch": lambda name: alone(learned(name)),
        "**the prior from the sketch**": lambda name: with_prior(learned(name)),
        "the prior from the raw images (`recipe=direct`)": lambda name: with_prior(learned(name, "recipe=direct")),
    }
    rows = [
        [title, *(f"{mean_psnr(method(name), images_of(name)):.2f}" for name in IMAGES)]
        for title, method in methods.items()
    ]
    return markdown(["PSNR at σ = 25/255, dB", *(f"`{name}`" for name in IMAGES)], rows)


def recipes_table():
    large = add_noise(np.tile(images_of("print")[0], (5, 5)), SIGMA)
    packaged = mean_psnr(with_prior(None), images_of("print"))
    runs = {"none": (), "`correction`": ("recipe=correction",), "`direct`": ("recipe=direct",)}
    priors = {name: learned("print", *settings) for name, settings in runs.items()} | {"packaged": None}
    times = best_times({name: partial(denoise, large, prior, SIGMA) for name, prior in priors.items()})
    rows = []
    for name, settings in runs.items():
        metrics = train_on(options.data, options.output, "print", *settings)[1]
        rows.append(
            [
                name if settings else f"none, which is `{metrics['settings']['recipe']}`",
                f"{mean_psnr(with_prior(priors[name]), images_of('print')) - packaged:+.1f}",
                f"{metrics['all_seconds']:.0f}",
                f"{metrics['peak_gb']:.2f}",
                f"{times[name] / times['packaged']:.1f}×",
            ]
        )
    header = ["`recipe=` on `print`", "dB over the packaged prior", "the run, s", "GB", "time to denoise, against it"]
    return f"{markdown(header, rows)}\n{hardware()}.\n"


def degraded(image, kind, rng):
    white = rng.standard_normal(image.shape)
    if kind == "white, σ = 0.07":
        return image + 0.07 * white
    if kind == "the same σ, correlated":
        smooth = gaussian_filter(white, (0.7, 0.7, 0)[: image.ndim])
        return image + 0.07 * smooth / smooth.std()
    if kind == "100 photons at white":
        return rng.poisson(100 * image) / 100
    file = io.BytesIO()
    Image.fromarray(np.uint8(np.rint(255 * (image + 0.03 * white).clip(0, 1)))).save(file, "JPEG", quality=40)
    return np.array(Image.open(file)) / 255


def noise_table():
    rows = []
    for kind in (
        "white, σ = 0.07",
        "the same σ, correlated",
        "100 photons at white",
        "σ = 0.03, then JPEG at quality 40",
    ):
        row = [kind]
        for name in ("print", "histology"):
            images, rng = [0.15 + 0.7 * image for image in images_of(name)], np.random.default_rng(0)
            pairs = [(image, degraded(image, kind, rng)) for image in images]
            scores = [[psnr(x, z) for z in (y, denoise(y), denoise(y, learned(name)))] for x, y in pairs]
            row.append(" / ".join(f"{score:.1f}" for score in np.mean(scores, axis=0)))
        rows.append(row)
    return markdown(["blind: noisy / packaged / own, dB", "`print`", "`histology`"], rows)


def draw_ectopic_beats():
    """Record 119 is in the training set, so this shows the denoiser that needs no prior."""
    clean = np.load(options.data / "ecg" / "train" / "119.npy").astype(float)
    start = max(0, int(np.argmax(clean - gaussian_filter(clean, RATE))) - 1200)  # the tallest beat is an ectopic one
    noisy = add_noise(clean, clean.std() / 10**0.5)
    lines = {"MIT-BIH record 119": clean, "At an SNR of 10 dB": noisy, "Denoised": denoise(noisy, axes="T")}
    return figures.traces({title: line[start : start + 2400] for title, line in lines.items()}, RATE)


def draw_synthesis():
    scan, synthesised = images_of("print", "train")[10], learned("print").image.numpy()
    figure = figures.side_by_side({"One of the scans": scan, "Made from the sketch": synthesised})
    figure.set_size_inches(9, 4.2)
    return figure


def draw_results():
    """The first test image and the first test record. The scores are of the whole of each."""
    page = images_of("print")[0]
    noisy_page = add_noise(page, SIGMA)
    pages = {
        "BM3D": tuned_bm3d("print")(noisy_page, SIGMA),
        "From the sketch": denoise(noisy_page, learned("print"), SIGMA),
        "From the raw data": denoise(noisy_page, learned("print", "recipe=direct"), SIGMA),
    }
    _, record, noisy_record, sigma = next(ecg_cases(10))
    records = {
        "Wavelets": wavelets(noisy_record, sigma),
        "From the sketch": denoise(noisy_record, learned("ecg")),
        "From the raw data": denoise(noisy_record, learned("ecg", "recipe=direct")),
    }
    figure = Figure((12, 4.7), layout="constrained")
    above, below = figure.subplots(2, 5, height_ratios=[4, 3], gridspec_kw={"wspace": 0.1})
    titled = {f"{name}: {psnr(page, result):.1f} dB": result for name, result in pages.items()}
    for axes, (title, image) in zip(
        above, ({"Scanned print": page, "With noise": noisy_page} | titled).items(), strict=True
    ):
        axes.imshow(central_crop(image, 64), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set_title(title, size=11)
    titled = {f"{name}: {snr_gain(record, noisy_record, x):+.1f} dB": x for name, x in records.items()}
    for axes, (title, line) in zip(below, ({"ECG": record, "With noise": noisy_record} | titled).items(), strict=True):
        axes.sharey(below[0])
        axes.plot(line[:580], "k", linewidth=0.7)
        axes.set_title(title, size=11)
    for axes in figure.axes:
        axes.axis("off")
    return figure


def resized(image, factor):
    planes = np.float32(np.atleast_3d(image)).transpose(2, 0, 1)
    size = tuple(int(length * factor) for length in image.shape[1::-1])
    return np.dstack([Image.fromarray(plane).resize(size, Image.Resampling.BICUBIC) for plane in planes]).squeeze()


def damaged(image, task, rng):
    """The observation, and what `restore` is told of it."""
    if task == "blur":
        blurred = gaussian_filter(image, (1.6, 1.6, 0)[: image.ndim])
        return blurred + 0.01 * rng.standard_normal(image.shape), {"blur": 1.6}
    if task == "70% lost":
        known = rng.random(image.shape[:2]) > 0.7
        return (image.T * known.T).T, {"mask": known}
    return resized(image, 0.5), {"upscale": 2}


def restoration_table():
    tasks = "blur", "70% lost", "2× upscaling"
    rows = []
    for name in IMAGES:
        row, rng = [f"`{name}`"], np.random.default_rng(0)
        for task in tasks:
            even = (image[: len(image) // 2 * 2, : image.shape[1] // 2 * 2] for image in images_of(name))
            cases = [(image, *damaged(image, task, rng)) for image in even]
            scores = [[psnr(x, restore(y, prior, **told)) for prior in (None, learned(name))] for x, y, told in cases]
            row.append("{:.2f} / {:.2f}".format(*np.mean(scores, axis=0)))
            print(name, task, row[-1], file=sys.stderr, flush=True)
        rows.append(row)
    return markdown(["packaged / own, dB", *tasks], rows)


if __name__ == "__main__":
    tables = {"traces": traces_table, "day": day_table, "real images": images_table, "own noise": noise_table}
    tables |= {"own restoration": restoration_table, "recipes": recipes_table, "recordings": recordings_table}
    pictures = {"ectopic": draw_ectopic_beats, "synthesis": draw_synthesis, "results": draw_results}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, required=True, help="the folder with ecg, recordings, print, histology and handwriting"
    )
    parser.add_argument("--only", nargs="*", choices=tables, default=list(tables))
    parser.add_argument("--output", type=Path, default=Path("outputs/real_signals"))
    parser.add_argument("--pictures", type=Path, help="a folder to draw the manual's pictures in")
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    options.output = options.output.resolve()
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for name in options.only:
        publish(options.page, name, tables[name]())
    for name, draw in pictures.items() if options.pictures else ():
        draw().savefig(options.pictures / f"{name}.png", dpi=80)
