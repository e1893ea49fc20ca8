"""Time and memory beside the baselines, in one run. Needs `baselines`."""

import argparse
import os
import subprocess
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from measuring import CLSGD, best_times, hardware, markdown, publish, run_measured
from PIL import Image
from skimage import color, data

from clsgd_lightning import denoise
from clsgd_lightning.evaluation.metrics import add_noise, psnr

SIGMA = 0.07


def baselines_table():
    """On 8-bit pixels, which OpenCV needs. Its settings are the best on another photograph, for each search window."""
    import bm3d
    import cv2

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
        jobs[f"OpenCV's non-local means, search {search}"] = partial(best, noisy)
    times = best_times(jobs, 7)
    jobs["BM3D"] = lambda: 255 * bm3d.bm3d(noisy / 255, SIGMA)
    times |= best_times({"BM3D": jobs["BM3D"]}, 1)
    rows = [
        [name, f"{psnr(clean, job() / 255):.2f}", f"{times[name]:.3f}", f"{times['BM3D'] / times[name]:.0f}×"]
        for name, job in jobs.items()
    ]
    return f"{markdown(['512×512 grey, σ = 0.07', 'PSNR, dB', 'seconds', 'against BM3D'], rows)}\n{hardware()}.\n"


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
        "a 24-megapixel JPEG to PNG": ("large.jpg", "out.png", 2),  # the first run may compile kernels
        "twelve colour PNGs of 1 megapixel": ("folder", "out", 1),
        "one grey PNG of 256×256": ("small.png", "out.png", 5),
    }
    rows = []
    for name, (source, target, repeats) in jobs.items():
        command = [*CLSGD, "denoise", source, "-o", target]
        seconds, memory = min(run_measured(command) for _ in range(repeats))
        rows.append([name, f"{seconds:.1f}", f"{memory:.2f}"])
    return f"{markdown(['`clsgd denoise` on', 'seconds', 'GB'], rows)}\n{hardware()}.\n"


def sharing_table():
    def start():
        run = tempfile.mkdtemp(dir=".")
        command = [*CLSGD, "train", "experiment=spiral", "logger=csv", f"hydra.run.dir={run}", f"sketch.cache={run}"]
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def together(count):
        started = time.perf_counter()
        jobs = [start() for _ in range(count)]
        if any(job.wait() for job in jobs):
            raise RuntimeError("a run failed")
        return time.perf_counter() - started

    one, two = together(1), together(2)
    row = ["`experiment=spiral`", f"{one:.0f}", f"{two:.0f}", f"{two / one:.2f}×"]
    return markdown(["", "one run, s", "two side by side, s", "ratio"], [row])


if __name__ == "__main__":
    tables = {name: globals()[f"{name}_table"] for name in ("baselines", "command", "sharing")}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--page", type=lambda path: Path(path).resolve(), help="a docs page to update")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in options.only:
            publish(options.page, name, tables[name]())
