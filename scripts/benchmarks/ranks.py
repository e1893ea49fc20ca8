"""Two ranks against one, at one thread each, for sketching and for CL-SGD.

Virtual cores often share their hardware. So two separate jobs of half the size show the most that a machine can give.
"""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from measuring import hardware, markdown, publish, train

SETTINGS = [
    "experiment=spiral",
    "sampler=uniform",
    "sketch.size=10000",
    "batch.frequencies=null",
    "trainer.max_steps=100",
    "evaluation.baselines=false",
]
STAGES = {"sketch": "sketching", "clsgd": "CL-SGD"}
ROUNDS = 3


def seconds(ranks, share=1):
    sizes = f"dataset.points={5_000_000 // share}", f"batch.points={16_384 // share}"
    with tempfile.TemporaryDirectory() as scratch:
        settings = *SETTINGS, *sizes, f"trainer.devices={ranks}", f"sketch.cache={scratch}/cache"
        times = train(f"{scratch}/run", *settings, OMP_NUM_THREADS="1")["seconds"]
    return [times[stage] for stage in STAGES]


def halves():
    with ThreadPoolExecutor(2) as pool:
        return np.max(list(pool.map(seconds, (1, 1), (2, 2))), axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", help="a docs page to update")
    page = parser.parse_args().page
    times = np.median([[seconds(1), seconds(2), halves()] for _ in range(ROUNDS)], axis=0)
    rows = [
        [name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}×", f"{one / apart:.2f}×"]
        for name, (one, two, apart) in zip(STAGES.values(), times.T, strict=True)
    ]
    header = ["stage", "one rank, s", "two ranks, s", "speed-up", "that of two separate jobs of half the size"]
    publish(page, "ranks", markdown(header, rows) + f"\n{hardware()}.\n")
