"""Two ranks against one, at one thread each, for sketching and for CL-SGD."""

import argparse
import tempfile
from pathlib import Path

from measuring import hardware, markdown, publish, train

SETTINGS = [
    "experiment=spiral",
    "sampler=uniform",
    "dataset.points=5000000",
    "sketch.size=10000",
    "batch.points=16384",
    "batch.frequencies=null",
    "trainer.max_steps=100",
    "evaluation.baselines=false",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", help="a docs page to update")
    page = parser.parse_args().page
    with tempfile.TemporaryDirectory() as scratch:
        one, two = (
            train(
                Path(scratch, f"run-{n}"),
                *SETTINGS,
                f"trainer.devices={n}",
                f"sketch.cache={scratch}/{n}",
                OMP_NUM_THREADS="1",
            )["seconds"]
            for n in (1, 2)
        )
    stages = {"sketch": "sketching", "clsgd": "CL-SGD"}
    rows = [[name, f"{one[key]:.1f}", f"{two[key]:.1f}", f"{one[key] / two[key]:.2f}×"] for key, name in stages.items()]
    publish(page, "ranks", markdown(["stage", "one rank, s", "two ranks, s", "speed-up"], rows) + f"\n{hardware()}.\n")
