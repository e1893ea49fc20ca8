"""Runs the paper's experiments and ours, and writes their tables. Finished runs are reused."""

import argparse
import json
from pathlib import Path

import numpy as np
from measuring import hardware, markdown, publish, spread, train

from clsgd_lightning import load_prior
from clsgd_lightning.evaluation.metrics import score_prior
from clsgd_lightning.evaluation.tuning import tune_strength
from clsgd_lightning.priors.prior import Estimator
from clsgd_lightning.signals.audio import AudioDataset

# The paper's own figures, in dB.
PAPER_SPIRAL = {"grid": "2.07 / 1.61", "naive": "1.95 / 1.58", "unbiased": "2.89 / 2.45"}
PAPER_AUDIO = {"grid": "1.36", "naive": "1.49", "unbiased": "1.97"}
PAPER_IMAGES = {"mixture": "30.11 / 28.62", "naive": "30.21 / 28.47", "unbiased": "no gain"}


def runs(experiment, algorithm, *overrides, seeds=None, name=None):
    return [
        train(
            options.output / f"{name or experiment}-{algorithm}-{seed}",
            f"experiment={experiment}",
            f"algorithm={algorithm}",
            f"seed={seed}",
            *overrides,
        )
        for seed in range(seeds or options.seeds)
    ]


def cell(results, read, digits=2):
    finished = [read(run) for run in results if run["status"] not in ("collapsed", "recovered")]
    collapsed = len(results) - len(finished)
    scores = spread(finished, digits) if finished else ""
    return f"{scores} ({collapsed} collapsed)".lstrip() if collapsed else scores


def figure(results, key, index=0):
    return cell(results, lambda run: list(run["stages"].values())[-1][index][key])


def seconds(results):
    return f"{np.mean([run['seconds']['train'] for run in results]):.0f}"


def spiral_table():
    rows = []
    for experiment, algorithms in (("paper_spiral", PAPER_SPIRAL), ("spiral", ("naive", "unbiased"))):
        for algorithm in algorithms:
            results = runs(experiment, algorithm)
            paper = PAPER_SPIRAL[algorithm] if experiment == "paper_spiral" else ""
            rows.append(
                [
                    f"`{experiment}`",
                    algorithm,
                    paper,
                    *(figure(results, "snr_gain_db", i) for i in (0, 1)),
                    seconds(results),
                ]
            )
    rows.append(
        [
            "Bayes limit",
            "",
            "",
            *(f"{entry['snr_gain_db']:.2f}" for entry in results[0]["baselines"]["bayes_limit"]),
            "",
        ]
    )
    return markdown(["experiment", "algorithm", "paper", "σ = 0.15", "σ = 0.2", "training, s"], rows)


def plain_data_term(directory):
    """The gains of a trained prior under the paper's unweighted ‖u − v‖², with λ chosen again."""
    settings = json.loads((directory / "run.json").read_text())["settings"]["dataset"]
    dataset = AudioDataset(**{key: value for key, value in settings.items() if key != "_target_"})
    prior = load_prior(directory / "stages" / "clsgd.safetensors")
    prior.estimator = Estimator("variational", whiten_bands=False)
    prior.estimator = tune_strength(prior, dataset.examples("validation"), [0.1])
    return score_prior(prior, dataset.examples("test"), 0.1).scores


def audio_table():
    path, rows = f"dataset.path={options.data / 'nsynth'}", []
    for algorithm, paper in PAPER_AUDIO.items():
        results = runs("paper_audio", algorithm, path)
        rows.append(
            [
                "`paper_audio`",
                algorithm,
                paper,
                figure(results, "band_snr_gain_db"),
                figure(results, "snr_gain_db"),
                seconds(results),
            ]
        )
        plain = [plain_data_term(options.output / f"paper_audio-{algorithm}-{seed}") for seed in range(len(results))]
        gains = [spread([entry[key] for entry in plain]) for key in ("band_snr_gain_db", "snr_gain_db")]
        rows.append(["with the paper's data term", algorithm, paper, *gains, ""])
    results = runs(
        "audio",
        "naive",
        path,
        "recipe=correction",
        "dataset.clip=[4000,6000]",
        "dataset.validation_clip=[6000,8000]",
        "dataset.test_clip=[3000,5000]",
    )
    for stage, label in (("mixture", "its mixture"), ("clsgd", "naive"), ("distillation", "its distillation")):
        gain = cell(results, lambda run, stage=stage: run["stages"][stage][0]["snr_gain_db"])
        rows.append(["`audio`", label, "", "", gain, seconds(results) if stage == "clsgd" else ""])
    return markdown(["experiment", "algorithm", "paper", "bands", "waveform", "training, s"], rows)


def image_row(experiment, label, paper, results, stage, time):
    def each(key, index, digits):
        return cell(results, lambda run: run["stages"][stage][0]["examples"][index][key], digits)

    contrast = cell(results, lambda run: run["stages"][stage][0]["contrast"], 3)
    return [f"`{experiment}`", label, paper, each("psnr_db", 0, 2), each("psnr_db", 1, 2), contrast, time]


IMAGE_COLUMNS = ["experiment", "algorithm", "paper", "cameraman", "pirate", "contrast", "training, s"]


def image_settings():
    data = [f"dataset.path={options.data / 'Train400'}", f"dataset.test_path={options.data / 'classic'}"]
    return [*data, "sketch.seed=0", "evaluation.baselines=false"]


def images_table():
    results = {algorithm: runs("images_3x3", algorithm, *image_settings()) for algorithm in ("naive", "unbiased")}
    mixture_time = f"{np.mean([run['seconds']['mixture'] for run in results['naive']]):.0f}"
    rows = [
        image_row("images_3x3", "mixture of 10", PAPER_IMAGES["mixture"], results["naive"], "mixture", mixture_time)
    ]
    rows += [image_row("images_3x3", name, "", group, "clsgd", seconds(group)) for name, group in results.items()]
    return markdown(IMAGE_COLUMNS, rows)


def paper_images_table():
    """One seed of the paper's 10,000 steps, which need a GPU."""
    rows = []
    for algorithm in ("naive", "unbiased"):
        results = runs("paper_images", algorithm, *image_settings(), "trainer=gpu", seeds=1)
        rows.append(image_row("paper_images", algorithm, PAPER_IMAGES[algorithm], results, "clsgd", seconds(results)))
    return markdown(IMAGE_COLUMNS, rows)


if __name__ == "__main__":
    tables = {"spiral": spiral_table, "audio": audio_table, "images": images_table, "paper_images": paper_images_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with Train400, Set12, classic and nsynth")
    parser.add_argument(
        "--only", nargs="+", choices=tables, help="default: all that need no GPU, or the spiral alone without --data"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("outputs/reproduce"))
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    wanted = options.only or (["spiral", "audio", "images"] if options.data else ["spiral"])
    if wanted != ["spiral"] and not (options.data and options.data.is_dir()):
        parser.error("the audio and image experiments need --data, the folder with Train400, Set12, classic and nsynth")
    for name in wanted:
        text = f"{tables[name]()}\n{hardware()}.\n"
        (options.output / f"{name}.md").write_text(text)
        publish(options.page, name, text)
        print(f"Wrote {options.output / name}.md")
