"""A file tool under torchrun or srun: the ranks divide the files, and end with one message and one exit code."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import torch.distributed as dist

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.console import log
from clsgd_lightning.errors import UserError

_TIME_TO_MEET = timedelta(minutes=2)


def _join(command: str) -> int:
    """The rank's place on its node. Ranks that were given different commands have divided the work themselves."""
    from clsgd_lightning.compute.cluster import launched_ranks  # Lightning is slow to import

    cluster = launched_ranks()
    if cluster is None:
        return 0
    os.environ.update(MASTER_ADDR=cluster.main_address, MASTER_PORT=str(cluster.main_port))
    try:
        dist.init_process_group(
            "gloo", timeout=_TIME_TO_MEET, rank=cluster.global_rank(), world_size=cluster.world_size()
        )
    except dist.DistError:
        log.warning("Warning: the other ranks did not answer, so this one does all of its files.")
    if len(set(ranks.on_every_rank(lambda: command))) > 1:
        ranks.leave()
    return cluster.local_rank()


@contextmanager
def sharing_files(command: str, are_several: bool) -> Iterator[int]:
    """Gives the rank's place on its node. Inside, a UserError must be raised on every rank or on none."""
    place = _join(command) if are_several and ranks.launcher() else 0
    try:
        yield place
    except UserError as error:
        if ranks.world_size() == 1:
            raise
        # First the message: a launcher kills the other ranks as soon as one has failed.
        message = f"clsgd: {error}"
        ranks.on_first_rank(lambda: print(message, file=sys.stderr, flush=True))
        ranks.leave()
        sys.exit(1)
    except RuntimeError as error:
        if isinstance(error, dist.DistError) or "gloo" in str(error):
            raise UserError(f"Rank {ranks.rank()} lost contact with another, whose files may be missing.") from error
        raise
    ranks.leave()


def shares_of(files: Sequence[Path], count: int) -> list[list[int]]:
    """The files' numbers for each rank, with about the same bytes in each share."""
    sizes = [file.stat().st_size if file.exists() else 0 for file in files]
    shares: list[list[int]] = [[] for _ in range(count)]
    loads = [0] * count
    for index in sorted(range(len(files)), key=lambda index: -sizes[index]):
        lightest = loads.index(min(loads))
        shares[lightest].append(index)
        loads[lightest] += sizes[index] + 1
    return [sorted(share) for share in shares]
