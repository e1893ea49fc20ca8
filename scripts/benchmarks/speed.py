"""Time and memory beside an earlier commit and the peers, in one run. Needs `peers`."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from measuring import CLSGD, best_times, hardware, markdown, publish, run_measured, train
from PIL import Image
from skimage import color, data

from clsgd_lightning.evaluation.metrics import add_noise, psnr

SIGMA = 0.07
# Each version times itself in its own process, after a first call that loads what it needs.
WORKER = """
import json, sys, time
import numpy as np
from clsgd_lightning import denoise
clean, noisy = np.load(sys.argv[1])
denoise(noisy[:64, :64], quality=sys.argv[2])
times = []
while sum(times) < 3 and len(times) < 9:
    started = time.perf_counter()
    result = denoise(noisy, quality=sys.argv[2])
    times.append(time.perf_counter() - started)
print(json.dumps([min(times), float(-10 * np.log10(np.mean((result.clip(0, 1) - clean) ** 2)))]))
"""
AVX2 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "CLSGD_FLOAT32": "1",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
}


def compared(old, new, digits=2):
    return [f"{old:.{digits}f}", f"{new:.{digits}f}", f"{old / new:.1f}×"]


def in_memory(clean, quality, environment):
    np.save("pair.npy", np.float32([clean, add_noise(clean, SIGMA)]))
    command = [sys.executable, "-c", WORKER, "pair.npy", quality]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def denoiser_table():
    images = {"grey": data.camera() / 255, "colour": data.stereo_motorcycle()[0] / 255}
    rows = []
    for kind, quality, limits in (
        *product(images, ("fast", "default", "best"), [{}]),
        *product(images, ["default"], [AVX2]),
    ):
        (old, old_db), (new, new_db) = (in_memory(images[kind], quality, v | limits) for v in (earlier, {}))
        rows.append(
            [
                f"{kind}, {quality}" + ", held to AVX2" * bool(limits),
                *compared(old, new, 3),
                f"{old_db:.2f}",
                f"{new_db:.2f}",
            ]
        )
    header = ["σ = 0.07, estimated", f"{options.against}, s", "now, s", "speed-up", f"{options.against}, dB", "now, dB"]
    return f"{markdown(header, rows)}\n{hardware()}.\n"


def peers_table():
    """On 8-bit pixels, which OpenCV needs. Its settings are the best on another photograph, for each search window."""
    import bm3d
    import cv2

    from clsgd_lightning import denoise

    def pair(clean):
        return clean, np.uint8(np.rint(255 * add_noise(clean, SIGMA).clip(0, 1)))

    (clean, noisy), validation = pair(data.camera() / 255), pair(color.rgb2gray(data.coffee()))
    jobs = {f"ours, {quality}": partial(denoise, noisy, quality=quality) for quality in ("fast", "default", "best")}
    jobs["ours, fast, given σ"] = partial(denoise, noisy, sigma=SIGMA, quality="fast")
    for search in (21, 11):
        methods = [
            partial(cv2.fastNlMeansDenoising, h=h, templateWindowSize=size, searchWindowSize=search)
            for h, size in product(range(12, 25, 2), (3, 5, 7))
        ]
        best = max(methods, key=lambda method: psnr(validation[0], method(validation[1]) / 255))
        jobs[f"OpenCV's non-local means, search {search}" + " (its default)" * (search == 21)] = partial(best, noisy)
    times = best_times(jobs, 7)
    jobs["BM3D"] = lambda: 255 * bm3d.bm3d(noisy / 255, SIGMA)
    times |= best_times({"BM3D": jobs["BM3D"]}, 1)
    rows = [
        [name, f"{psnr(clean, job() / 255):.2f}", f"{times[name]:.3f}", f"{times['BM3D'] / times[name]:.0f}×"]
        for name, job in jobs.items()
    ]
    return markdown(["512×512 grey, σ = 0.07", "PSNR, dB", "seconds", "against BM3D"], rows)


def command_table():
    def photograph(repeats):
        clean = np.tile(data.coffee(), (repeats, repeats, 1)) / np.float32(255)
        return Image.fromarray(np.uint8(np.rint(255 * add_noise(clean, SIGMA).clip(0, 1))))

    photograph(10).save("large.jpg", quality=98, subsampling=0)
    photograph(1).convert("L").crop((0, 0, 256, 256)).save("small.png")
    Path("folder").mkdir()
    for index in range(12):
        photograph(2).save(f"folder/{index}.png")
    jobs = {
        "a 24-megapixel JPEG to PNG": ("large.jpg", "out.png", 1),
        "twelve colour PNGs of 1 megapixel": ("folder", "out", 1),
        "one grey PNG of 256×256": ("small.png", "out.png", 5),
    }
    rows = []
    for name, (source, target, repeats) in jobs.items():
        command = [*CLSGD, "denoise", source, "-o", target]
        (old, old_gb), (new, new_gb) = (min(run_measured(command, **v) for _ in range(repeats)) for v in (earlier, {}))
        rows.append([name, *compared(old, new, 1), f"{old_gb:.2f}", f"{new_gb:.2f}"])
    return markdown(
        ["`clsgd denoise` on", f"{options.against}, s", "now, s", "speed-up", f"{options.against}, GB", "now, GB"], rows
    )


def training_table():
    rows, paths = [], [f"dataset.path={options.data / 'Train400'}", f"dataset.test_path={options.data / 'Set12'}"]
    for name, version in ((options.against, earlier), ("now", {})):
        started = time.perf_counter()
        metrics = train(f"run-{name}", "experiment=images", *paths, f"sketch.cache=cache-{name}", **version)
        seconds = [metrics["seconds"]["sketch"], metrics["seconds"]["train"], time.perf_counter() - started]
        rows.append(
            [
                name,
                *(f"{x:.0f}" for x in seconds),
                f"{metrics['peak_gb']:.2f}",
                f"{metrics['evaluation'][0]['psnr_db']:.2f}",
            ]
        )
    return markdown(
        ["`experiment=images`", "sketch, s", "stages, s", "all, with the report, s", "GB", "Set12 at σ = 0.07, dB"],
        rows,
    )


def sharing_table():
    def together(count, version):
        started = time.perf_counter()
        jobs = [
            subprocess.Popen(
                [
                    *CLSGD,
                    "train",
                    "experiment=spiral",
                    "logger=csv",
                    f"hydra.run.dir={(run := tempfile.mkdtemp(dir='.'))}",
                    f"sketch.cache={run}",
                ],
                env=os.environ | version,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            for _ in range(count)
        ]
        if any(job.wait() for job in jobs):
            raise RuntimeError("a run failed")
        return time.perf_counter() - started

    times = {name: (together(1, v), together(2, v)) for name, v in ((options.against, earlier), ("now", {}))}
    rows = [[name, f"{one:.0f}", f"{two:.0f}", f"{two / one:.2f}×"] for name, (one, two) in times.items()]
    return markdown(["`experiment=spiral`", "one run, s", "two side by side, s", "ratio"], rows)


if __name__ == "__main__":
    tables = {name: globals()[f"{name}_table"] for name in ("denoiser", "peers", "command", "training", "sharing")}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=lambda path: Path(path).resolve(), required=True, help="with Train400 and Set12")
    parser.add_argument("--against", default="679717a", help="the commit to compare with")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--page", type=lambda path: Path(path).resolve(), help="a docs page to update")
    options = parser.parse_args()
    archive = subprocess.check_output(["git", "archive", options.against], cwd=Path(__file__).parents[2])
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(f"{scratch}/earlier", filter="data")
        os.chdir(scratch)
        earlier = {"PYTHONPATH": f"{scratch}/earlier"}
        for name in options.only:
            publish(options.page, name, tables[name]())
