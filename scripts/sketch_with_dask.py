"""Sketches a partitioned Parquet dataset on a local Dask cluster: a map over the partitions, and a tree of merges.

pip install "dask[dataframe,distributed]"
python scripts/sketch_with_dask.py people/ people.safetensors
"""

import sys
from pathlib import Path

import dask.bag
import dask.dataframe
from dask.distributed import Client, LocalCluster

from clsgd_lightning import merge, sketch_dataset


def sketches_of(partition):
    return [sketch_dataset(partition, progress=False)] if len(partition) else []


def main(source, output, processes=True):
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    cluster = LocalCluster(processes=processes, threads_per_worker=1, **local)
    with cluster, Client(cluster):
        partitions = dask.dataframe.read_parquet(source).to_delayed()
        sketches = dask.bag.from_delayed([dask.delayed(sketches_of)(partition) for partition in partitions])
        sketches.reduction(lambda own: own[0], lambda some: merge(list(some)), split_every=16).compute().save(output)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
