"""Learning from noisy microscopy frames alone, beside Noise2Void. Finished runs are reused."""

import argparse
import subprocess
from pathlib import Path

import numpy as np
from measuring import hardware, markdown, publish, train
from PIL import Image
from real_noise import fitted

from clsgd_lightning import denoise, load_prior


def learn_table():
    folder = options.data / "microscopy"
    noisy, truths = (
        [np.array(Image.open(x)) for x in sorted((folder / kind).glob("*"))] for kind in ("noisy", "truth")
    )
    metrics = train(options.output / "learn", "experiment=noisy", f"dataset.path={folder / 'noisy'}")
    seconds, prior = (
        metrics["seconds"]["sketch"] + metrics["seconds"]["train"],
        load_prior(options.output / "learn" / "prior.safetensors"),
    )
    results = {"a prior learned from the 42 noisy frames": (seconds, [denoise(image, prior) for image in noisy])}
    for percent in (0.2, 2) if options.careamics else ():  # its default, and one that learns more in a short time
        frames = options.output / "frames.npy"
        np.save(frames, noisy)
        script, out = Path(__file__).with_name("noise2void.py"), options.output / f"n2v-{percent}.npy"
        if not out.exists():
            subprocess.run([options.careamics, script, frames, str(round(seconds)), out, str(percent)], check=True)
        results[f"CAREamics' Noise2Void, {percent}% masked"] = (seconds, np.load(out))
    packaged = np.mean(list(map(fitted, truths, map(denoise, noisy))))
    rows = [
        [name, f"{np.mean(list(map(fitted, truths, images))) - packaged:+.2f}", f"{spent:.0f}"]
        for name, (spent, images) in results.items()
    ]
    return f"{markdown(['microscopy', 'dB against the packaged prior', 'seconds of learning'], rows)}\n{hardware()}.\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds microscopy/")
    parser.add_argument(
        "--careamics", metavar="PYTHON", help="of an environment with CAREamics, which pins its own torch"
    )
    parser.add_argument("--output", type=Path, default=Path("outputs/learning"))
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    publish(options.page, "learn", learn_table())
