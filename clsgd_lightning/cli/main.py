"""The `clsgd` command. Each subcommand's module is imported only when it runs."""

import argparse
import gc
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from clsgd_lightning.cli.console import COMPLETION_FLAGS, exiting_on_mistakes, unwinding_on_signals
from clsgd_lightning.compute.console import set_up_console
from clsgd_lightning.compute.cores import share_the_machine
from clsgd_lightning.priors.choices import HUM_NAMES, QUALITY_NAMES

# The function that does each one's work. Hydra composes its settings, and calls it for each job and in each rank.
_HYDRA_COMMANDS = {"train": "clsgd_lightning.runs.train:execute", "sketch": "clsgd_lightning.runs.sketch:execute"}


def _add_prior_options(parser: argparse.ArgumentParser, sigma_help: str) -> None:
    parser.add_argument(
        "--prior",
        type=Path,
        metavar="FILE",
        help="a prior.safetensors (default: the packaged one for images, none for sounds and traces)",
    )
    parser.add_argument("--sigma", metavar="S", help=f"{sigma_help}, such as 0.07 or 25/255")
    parser.add_argument("--quality", choices=QUALITY_NAMES, help="for images (default: the prior's own)")
    parser.add_argument("--fast", dest="quality", action="store_const", const="fast", help="short for --quality fast")
    _add_loading_options(parser)


def _add_loading_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="a torch device, such as cuda (default: cpu)")
    parser.add_argument("--network", metavar="MODULE.CLASS", help="import this class for a prior with your own network")


def _add_noise_option(parser: argparse.ArgumentParser) -> None:
    text = "for images: estimate it (default), estimate one level of white noise, or take it from `clsgd noise -o`"
    parser.add_argument("--noise", default="auto", metavar="auto|white|FILE", help=text)


def _add_overwrite_option(parser: argparse.ArgumentParser) -> None:
    text = "also replace files that are not known to be earlier results; never an input"
    parser.add_argument("--overwrite", action="store_true", help=text)


def _add_axes_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--axes",
        metavar="TZCYX",
        help="of an image whose file does not say, where S is for unrelated samples; T, TC or CT for traces",
    )


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark of a table (default: detected)")
    parser.add_argument("--encoding", help="of a table, such as shift_jis (default: Unicode, or Western text)")
    parser.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether a table names its columns")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="clsgd", description="Learn a prior from a sketch of your data, and restore signals with it."
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser("train", help="sketch a dataset, train a prior and report on it (Hydra overrides)")
    commands.add_parser("sketch", help="sketch a dataset into output=FILE (Hydra overrides)")

    def command(name: str, summary: str, inputs: str, count: str | int = "+") -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        sub.add_argument("inputs", nargs=count, type=Path, metavar=inputs)
        return sub

    denoise = command("denoise", "denoise images, traces, sounds or tables, or folders of them", "INPUT")
    denoise.add_argument("-o", "--output", required=True, help="a file for one input, or else a folder")
    _add_prior_options(denoise, "white noise of this deviation (default: estimated; for columns also a=2,b=0.1)")
    _add_noise_option(denoise)
    denoise.add_argument("--strength", default="1", metavar="X", help="1 is the estimate; less keeps more grain")
    denoise.add_argument("--learn", action="store_true", help="first learn a prior from these noisy files (minutes)")
    denoise.add_argument("--fill", action="store_true", help="fill in the gaps of a table, from its prior")
    denoise.add_argument("--report", type=Path, metavar="FILE.html", help="before, after, and what was removed")
    denoise.add_argument("--dtype", choices=("float32", "float64"), help="of images, in the input's units")
    _add_axes_option(denoise)
    denoise.add_argument("--rate", type=float, metavar="HZ", help="of traces whose file does not say")
    denoise.add_argument(
        "--hum", choices=HUM_NAMES, default="auto", help="of traces and sounds: the frequency of the mains"
    )
    denoise.add_argument(
        "--columns", type=lambda text: text.split(","), metavar="A,B", help="of traces (default: the measured ones)"
    )
    _add_table_options(denoise)
    _add_overwrite_option(denoise)

    noise = command("noise", "measure the noise that images from one source share", "INPUT")
    noise.add_argument("-o", "--output", type=Path, metavar="FILE.json", help="keep it, for --noise FILE")
    _add_axes_option(noise)

    restore = command("restore", "deblur, inpaint or upscale an image, or deconvolve a stack", "INPUT", 1)
    restore.add_argument("-o", "--output", type=Path, required=True)
    damage = restore.add_mutually_exclusive_group(required=True)
    damage.add_argument(
        "--blur", metavar="KERNEL", help="a kernel (image, stack, .npy or .csv), or a Gaussian's deviation in pixels"
    )
    damage.add_argument(
        "--mask", type=Path, help="an image or .npy: white where pixels are known, black or clear where they are lost"
    )
    damage.add_argument("--upscale", type=int, metavar="N")
    _add_prior_options(restore, "the input's noise (default: estimated)")
    _add_noise_option(restore)
    restore.add_argument("--report", type=Path, metavar="FILE.html", help="before, after, and what was changed")
    restore.add_argument("--draws", type=int, default=0, metavar="N", help="show the spread of N draws in the report")
    _add_axes_option(restore)
    _add_overwrite_option(restore)

    evaluate = command("evaluate", "score a denoiser on clean files, or check drawn rows against a real table", "REAL")
    _add_prior_options(evaluate, "the noise to add, to score a denoiser")
    evaluate.add_argument(
        "--drawn", type=Path, metavar="FILE", help="the rows to check; the command fails if they are off"
    )
    evaluate.add_argument("--report", type=Path, metavar="FILE.html", help="of that check, with pictures")
    _add_table_options(evaluate)
    evaluate.add_argument("--seed", type=int, default=0, help="of the noise")
    evaluate.add_argument("--json", action="store_true")

    sample = command("sample", "draw rows from a prior, or an image from a prior or a sketch", "PRIOR", 1)
    sample.add_argument("-o", "--output", type=Path, required=True)
    sample.add_argument("-n", "--count", type=int, help="default: 1,000 rows, or one image")
    sample.add_argument("--given", metavar="NAME=VALUE,…", help="such as sex=f,age=60..70")
    sample.add_argument("--seed", type=int, default=0)
    _add_loading_options(sample)
    _add_overwrite_option(sample)

    export = command("export", "write the regularizer of an image prior, for torch alone", "PRIOR", "?")
    export.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.pt2")
    _add_loading_options(export)
    _add_overwrite_option(export)

    command("info", "describe a sketch or a prior", "FILE", 1)
    command(
        "merge", "join sketches of tables with the same columns, or sketches that share their frequencies", "SKETCH"
    ).add_argument("-o", "--output", type=Path, required=True)
    compare = command("compare", "tabulate and plot runs", "RUN_OR_SWEEP_DIR")
    compare.add_argument("-o", "--output", type=Path, help="the page (default: comparison.html in the first directory)")
    _add_overwrite_option(compare)
    return parser


def _complete(arguments: list[str]) -> None:
    """Hydra's shell script calls `clsgd -sc query=…` with the line so far, in which it expects no subcommand."""
    typed = re.fullmatch(r"\s*\S+\s+(\S*)(\s.*)?", os.environ.get("COMP_LINE", ""))
    if typed and typed[2] is None:
        print(*re.findall(r"^    (\w+)", build_parser().format_help(), re.MULTILINE))
    elif not typed or typed[1] in _HYDRA_COMMANDS:
        os.environ["COMP_LINE"] = f"clsgd{typed[2] if typed else ' '}"
        import_module("clsgd_lightning.cli.hydra_app").launch("train", _HYDRA_COMMANDS["train"], arguments)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if argv is None else argv)
    share_the_machine()
    set_up_console()
    with exiting_on_mistakes():
        if arguments and arguments[0] in _HYDRA_COMMANDS:
            command, *words = arguments
            import_module("clsgd_lightning.cli.hydra_app").launch(command, _HYDRA_COMMANDS[command], words)
        elif COMPLETION_FLAGS & set(arguments[:1]):
            _complete(arguments)
        else:
            options = build_parser().parse_args(arguments)
            with unwinding_on_signals():
                import_module(f"clsgd_lightning.cli.{options.command}").run(options)


def run() -> None:
    """Runs `main` as a program. Torch and Numba leave half a million objects, which collections would keep walking."""
    gc.set_threshold(100_000)
    try:
        main()
    finally:
        if "triton" not in sys.modules:  # which would report its frozen objects as leaks
            gc.freeze()
