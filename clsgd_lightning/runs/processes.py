"""Does a run's work in this process, in ranks of its own, or as one of the ranks of torchrun or srun.

Lightning's launcher would run the command line again in each rank, and with it Hydra's whole
sweep; torch's elastic one kills its ranks without time to save. Ranks are given the run
instead, through torch.multiprocessing, and find their process group ready.
"""

import logging
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
import torch.multiprocessing as multiprocessing
from tqdm import tqdm

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.cluster import launched_ranks
from clsgd_lightning.compute.console import log, set_up_console
from clsgd_lightning.compute.devices import device_of_rank, local_devices
from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.run import Run
from clsgd_lightning.signals.streams import Stream
from clsgd_lightning.training.interrupts import call_handler, handling, requeue_signal, stop_signals

_SECONDS_TO_STOP = 10.0
_ITEMS_IN_FLIGHT = 4


Task = Callable[[Run], None]


def on_all_ranks(task: Task, run: Run) -> Run:
    """Calls `task` in each rank that the run's settings or its launcher ask for, and returns the finished run."""
    trainer = run.config.trainer
    with _stopping_on_signals() as received:
        if cluster := launched_ranks():
            os.environ.update(MASTER_ADDR=cluster.main_address, MASTER_PORT=str(cluster.main_port))
            run.device = device_of_rank(trainer, cluster.local_rank())
            _as_rank(task, run, cluster.global_rank(), cluster.world_size())
        elif trainer.get("num_nodes", 1) != 1:
            raise UserError("trainer.num_nodes needs torchrun or srun, to start the ranks on each node.")
        elif len(devices := local_devices(trainer)) > 1:
            return _spawn(task, run, devices, received)
        else:
            run.device = devices[0]
            task(run)
    return Run(run.directory, run.metrics, run.network_class, run.config)  # which lets go of the data


@contextmanager
def _stopping_on_signals() -> Iterator[list[int]]:
    """Yields the signals received. submitit's handler exits at once, so it is called only once the run has saved."""
    received: list[int] = []

    def stop(number: int, frame: Any) -> None:
        received.append(number)
        raise KeyboardInterrupt

    try:
        with handling(dict.fromkeys(stop_signals(), stop)):
            yield received
    except KeyboardInterrupt:
        if (number := requeue_signal()) in received:
            call_handler(number)
        raise


def _as_rank(task: Task, run: Run, rank: int, size: int, store: dist.Store | None = None) -> None:
    if run.device.type == "cuda":
        torch.cuda.set_device(run.device)
    timeout = timedelta(seconds=schema.Trainer(timeout_seconds=run.config.trainer.timeout_seconds).timeout_seconds)
    backend = "cpu:gloo,cuda:nccl" if run.device.type == "cuda" else "gloo"
    dist.init_process_group(backend, timeout=timeout, store=store, rank=rank, world_size=size)
    if rank > 0:
        log.setLevel(logging.ERROR)
    try:
        shared = run.directory, run.config, run.origin, run.is_resumed
        run.directory, run.config, run.origin, run.is_resumed = ranks.on_first_rank(lambda: shared)
        task(run)
    except KeyboardInterrupt:  # all ranks stop between two steps, and the caller may resume
        ranks.leave()
        raise
    except RuntimeError as error:
        if isinstance(error, dist.DistError) or "gloo" in str(error):
            raise UserError(f"Rank {rank} lost contact with another rank. Continue with resume=RUN_DIR.") from error
        raise
    ranks.leave()  # not after a failure: NCCL would wait for the rank that failed, and hide its error


class _Relay:
    """A stream cannot be pickled. So it stays in this process, and a thread passes its items to the first rank."""

    def __init__(self, stream: Stream) -> None:
        self.queue = multiprocessing.get_context("spawn").Queue(_ITEMS_IN_FLIGHT)
        self.queue.cancel_join_thread()
        threading.Thread(target=self._send, args=(stream,), daemon=True).start()

    def _send(self, stream: Stream) -> None:
        try:
            for item in stream.items:
                self.queue.put(item)
            self.queue.put(None)
        except Exception as error:
            self.queue.put(UserError(f"The stream failed: {error!r}"))

    def __iter__(self) -> Iterator[Any]:
        while (item := self.queue.get()) is not None:
            if isinstance(item, UserError):
                raise item
            yield item


def _spawned_rank(
    rank: int, task: Task, run: Run, devices: list[torch.device], port: int, threads: int, outcomes: Any
) -> None:
    set_up_console()
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which would outlive `os._exit`
    if requeue_signal():
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    os.environ.update(LOCAL_WORLD_SIZE=str(len(devices)), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    os.environ.setdefault("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # loopback
    torch.set_num_threads(threads)
    if isinstance(run.source, _Relay):
        run.source = Stream(run.source if rank == 0 else ())
    run.device = devices[rank]
    try:
        with _stopping_on_signals():
            _as_rank(task, run, rank, len(devices), dist.TCPStore("127.0.0.1", port))
    except (UserError, OSError, KeyboardInterrupt) as error:
        outcomes.put(error)
    else:
        if rank == 0:
            outcomes.put(Run(run.directory, run.metrics, run.network_class, run.config))
    # All is written. A thread of gloo's may abort an interpreter that shuts down under it.
    print(end="", flush=True)
    os._exit(0)


def _spawn(task: Task, run: Run, devices: list[torch.device], received: list[int]) -> Run:
    listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    size = len(devices)
    store = dist.TCPStore("127.0.0.1", port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach())
    outcomes = multiprocessing.get_context("spawn").SimpleQueue()
    if isinstance(run.source, Stream):
        run = replace(run, source=_Relay(run.source))
    arguments = (task, run, devices, store.port, max(1, torch.get_num_threads() // size), outcomes)
    group = multiprocessing.start_processes(_spawned_rank, arguments, size, join=False, start_method="spawn")

    def forward(number: int, frame: Any) -> None:
        received.append(number)
        for process in (process for process in group.processes if process.is_alive()):
            os.kill(process.pid, stop_signals()[1])  # on which a rank saves and stops

    results: list[Any] = []
    deadline = float("inf")
    try:
        with handling(dict.fromkeys(stop_signals(), forward)):
            while not group.join(0.2, grace_period=2) and time.monotonic() < deadline:
                while not outcomes.empty():
                    results.append(outcomes.get())
                    if isinstance(results[-1], BaseException):
                        deadline = min(deadline, time.monotonic() + _SECONDS_TO_STOP)
    except multiprocessing.ProcessExitedException as error:
        cause = error.signal_name or f"exit code {error.exit_code}"
        remedy = f"Continue with: clsgd train resume={run.directory}"
        raise UserError(f"Rank {error.error_index} died ({cause}). {remedy}") from error
    finally:
        for process in group.processes:
            process.kill()
            process.join()
    while not outcomes.empty():
        results.append(outcomes.get())
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results[0]
