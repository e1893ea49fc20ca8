"""What a prior of one's own buys, and which stage earns it. Finished runs are reused."""

import argparse
import json
import subprocess
from pathlib import Path

import numpy as np
from measuring import hardware, markdown, publish, spread, train
from PIL import Image
from real_noise import fitted

from clsgd_lightning import denoise, load_prior

STAGES = ("mixture", "clsgd", "distillation")


def stages_table():
    """Means over the seeds. Each seed has its own sketch, which all of its stages share."""
    note, other = sorted((options.data / "nsynth").glob("*.wav"))
    notes = ["experiment=audio", f"dataset.path={note}", f"dataset.test_path={other}"]
    pushed = ["algorithm=unbiased", "algorithm.trust=0.1", "batch.points=2048", "trainer.max_steps=1500"]
    recipes = {
        "guitar, σ = 0.1, SNR gain": notes,
        "the same, CL-SGD pushed": [*notes, *pushed],
    }
    rows = []
    for index, (name, settings) in enumerate(recipes.items()):
        folders = [options.output / f"{index}-{seed}" for seed in range(3)]
        runs = [train(folder, *settings, f"seed={seed}") for seed, folder in enumerate(folders)]
        key = "snr_gain_db"
        scores = {stage: np.array([run["stages"][stage][0][key] for run in runs]) for stage in STAGES}
        histories = [json.loads((folder / "stages" / "clsgd.json").read_text())["history"] for folder in folders]
        errors = np.mean([[history[at]["sketch_error"] for at in (0, -1)] for history in histories], axis=0)
        rows.append(
            [
                name,
                spread(scores["mixture"]),
                spread(scores["clsgd"] - scores["mixture"]),
                "{:.2%} → {:.2%}".format(*errors),
                spread([run["evaluation"][0][key] for run in runs]),
                f"{runs[0]['seconds']['sketch'] + runs[0]['seconds']['train']:.0f}",
            ]
        )
    header = ["dB", "mixture", "CL-SGD adds", "its held-back error", "the prior kept", "seconds"]
    return f"{markdown(header, rows)}\n{hardware()}.\n"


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
    return markdown(["microscopy", "dB against the packaged prior", "seconds of learning"], rows)


if __name__ == "__main__":
    tables = {"stages": stages_table, "learn": learn_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with nsynth and microscopy")
    parser.add_argument(
        "--careamics", metavar="PYTHON", help="of an environment with CAREamics, which pins its own torch"
    )
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--output", type=Path, default=Path("outputs/learning"))
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    for name in options.only:
        publish(options.page, name, tables[name]())
