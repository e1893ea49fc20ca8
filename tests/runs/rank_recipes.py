"""Run by test_stand_in.py as each of two ranks: every recipe on the stand-in device, stopped once and resumed."""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
from pytorch_lightning import Callback

sys.path.append(str(Path(__file__).parents[1]))
from conftest import CLSGD_STEPS, MIXTURE, SMALL, SPIRAL, SPIRAL_PAPER, TEACHING
from stand_in import is_marked, standing_in

from clsgd_lightning import train
from clsgd_lightning.reporting import figures
from clsgd_lightning.runs import processes

SHORT = ["mixture.steps=12", "warm_start.steps=12", "trainer.max_steps=12"]
TAUGHT = [*SMALL, *MIXTURE, *CLSGD_STEPS, *TEACHING, *SHORT]
DIRECT = ["evaluation.baselines=false", "network.widths=[4,4]", "score_matching.steps=12"]
PIXELS = [*DIRECT, "sketch.size=100", "dataset.patches=2000", "synthesis.side=32", "trainer.max_steps=12"]
rng = np.random.default_rng(0)
IMAGES = [np.uint8(np.kron(rng.integers(0, 255, (3, 3)), np.ones((8, 8)))) for _ in range(10)]
ROWS = rng.random((300, 3))
RUNS = {
    "correction": (["dataset.patch_size=3", "dataset.patches=2000", "callbacks=learning_rate", *TAUGHT], IMAGES),
    "mixture": (["dataset=array", "sketch.size=200", "mixture.steps=12", "callbacks=device_stats"], ROWS),
    "autoregressive": (
        ["dataset=array", "sketch.size=200", "trainer.max_steps=12", "batch.points=32", "fallback=false"],
        ROWS,
    ),
    "warm_start": (["algorithm=unbiased", "+trainer.strategy=ddp_spawn", *SPIRAL_PAPER, *TAUGHT], None),
    "scratch": ([*SPIRAL, "trainer.max_steps=12"], None),
    "synthesis": (PIXELS, [np.dstack(IMAGES[first:][:3]) for first in range(8)]),
    "direct": (DIRECT, IMAGES),
}


class StopOnce(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        assert all(map(is_marked, module.parameters()))
        if trainer.global_step == 5 and module.name in ("clsgd", "score_matching"):
            signal.raise_signal(signal.SIGINT)


def run(*overrides, **options):
    os.environ["MASTER_PORT"] = ports.pop()
    train(*overrides, **options)


figures.png = lambda figure: b""  # drawn on the CPU, and tested elsewhere
ports = sys.argv[1].split(",")
with standing_in() as device:
    processes.device_of_rank = lambda *_: device
    for recipe in sys.argv[2:] or RUNS:
        settings, data = RUNS[recipe]
        with suppress(KeyboardInterrupt):
            quiet = ["logger=csv", "trainer.progress=false"]
            run(f"recipe={recipe}", *settings, *quiet, data=data, directory=recipe, callbacks=[StopOnce()])
            continue
        run(f"resume={recipe}", data=data)
