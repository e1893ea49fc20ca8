"""Runs a job in this process, in ranks of its own, or as one of the ranks of torchrun or srun.

Lightning's launcher would run the command line again in each rank, and with it Hydra's whole
sweep; torch's elastic one kills its ranks without time to save. Ranks are given the resolved job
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

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.console import log, set_up_console
from clsgd_lightning.runs.directory.resuming import continued_after_requeue
from clsgd_lightning.runs.job import Job, Run
from clsgd_lightning.runs.pipeline import sketch, training
from clsgd_lightning.runs.pipeline.cluster import launched_ranks
from clsgd_lightning.runs.settings.devices import device_of_rank, local_devices
from clsgd_lightning.signals.streams import Stream
from clsgd_lightning.training.interrupts import call_handler, handling, requeue_signal, stop_signals

_SECONDS_TO_STOP = 10.0
_ITEMS_IN_FLIGHT = 4


def execute(job: Job) -> Run:
    trainer = job.config.trainer
    schema.Trainer(timeout_seconds=trainer.timeout_seconds)
    job = continued_after_requeue(job)
    with _requeueing():
        if cluster := launched_ranks():
            rank = cluster.global_rank()
            size = cluster.world_size()
            os.environ.update(MASTER_ADDR=cluster.main_address, MASTER_PORT=str(cluster.main_port))
            return _as_rank(job, device_of_rank(trainer, cluster.local_rank()), rank, size)
        if trainer.get("num_nodes", 1) != 1:
            raise UserError("trainer.num_nodes needs torchrun or srun, to start the ranks on each node.")
        devices = local_devices(trainer)
        return _run(job, devices[0]) if len(devices) == 1 else _spawn(job, devices)


_received: list[int] = []


def _noting(handler: Callable[[int, Any], Any]) -> dict[signal.Signals, Any]:
    def note(number: int, frame: Any) -> None:
        _received.append(number)
        handler(number, frame)

    return dict.fromkeys(stop_signals(), note)


@contextmanager
def _requeueing() -> Iterator[None]:
    """submitit's handler exits at once, so it gets its signal only after the run has saved and stopped."""
    _received.clear()
    try:
        yield
    except KeyboardInterrupt:
        number = requeue_signal()
        if number in _received:
            call_handler(number)
        raise


def _run(job: Job, device: torch.device) -> Run:
    with handling(_noting(signal.default_int_handler)):
        return (sketch.run if job.command == "sketch" else training.run)(job, device)


def _as_rank(job: Job, device: torch.device, rank: int, size: int, store: dist.Store | None = None) -> Run:
    if device.type == "cuda":
        torch.cuda.set_device(device)
    timeout = timedelta(seconds=job.config.trainer.timeout_seconds)
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, timeout=timeout, store=store, rank=rank, world_size=size)
    if rank > 0:
        log.setLevel(logging.ERROR)
    try:
        shared = ranks.on_first_rank(lambda: replace(job, data=None, callbacks=(), loggers=()))
        run = _run(replace(shared, data=job.data, callbacks=job.callbacks, loggers=job.loggers), device)
    except KeyboardInterrupt:  # all ranks stop between two steps, and the caller may resume
        ranks.leave()
        raise
    except RuntimeError as error:
        if isinstance(error, dist.DistError) or "gloo" in str(error):
            raise UserError(f"Rank {rank} lost contact with another rank. Continue with resume=RUN_DIR.") from error
        raise
    ranks.leave()  # not after a failure: NCCL would wait for the rank that failed, and hide its error
    return run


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


def _spawned_rank(rank: int, job: Job, devices: list[torch.device], port: int, threads: int, outcomes: Any) -> None:
    set_up_console()
    if requeue_signal():
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    os.environ.update(LOCAL_WORLD_SIZE=str(len(devices)), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    os.environ.setdefault("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # loopback
    torch.set_num_threads(threads)
    if isinstance(job.data, _Relay):
        job = replace(job, data=Stream(job.data if rank == 0 else ()))
    outcome: Run | BaseException
    try:
        outcome = _as_rank(job, devices[rank], rank, len(devices), dist.TCPStore("127.0.0.1", port))
    except (UserError, OSError, KeyboardInterrupt) as error:
        outcome = error
    if rank == 0 or isinstance(outcome, BaseException):
        outcomes.put(outcome)


def _spawn(job: Job, devices: list[torch.device]) -> Run:
    listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    size = len(devices)
    store = dist.TCPStore("127.0.0.1", port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach())
    outcomes = multiprocessing.get_context("spawn").SimpleQueue()
    if isinstance(job.data, Stream):
        job = replace(job, data=_Relay(job.data))
    arguments = (job, devices, store.port, max(1, torch.get_num_threads() // size), outcomes)
    group = multiprocessing.start_processes(_spawned_rank, arguments, size, join=False, start_method="spawn")

    def forward(*_: object) -> None:
        for process in (process for process in group.processes if process.is_alive()):
            os.kill(process.pid, stop_signals()[1])  # on which a rank saves and stops

    results: list[Any] = []
    deadline = float("inf")
    try:
        with handling(_noting(forward)):
            while not group.join(0.2, grace_period=2) and time.monotonic() < deadline:
                while not outcomes.empty():
                    results.append(outcomes.get())
                    if isinstance(results[-1], BaseException):
                        deadline = min(deadline, time.monotonic() + _SECONDS_TO_STOP)
    except multiprocessing.ProcessExitedException as error:
        cause = error.signal_name or f"exit code {error.exit_code}"
        raise UserError(
            f"Rank {error.error_index} died ({cause}). Continue with: clsgd train resume={job.directory}"
        ) from error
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
