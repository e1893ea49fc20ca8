"""Runs a job in this process, in ranks of its own, or as one of torchrun's ranks.

Lightning's launcher would run the command line again in each rank, and with it Hydra's whole
sweep. Ranks are given the resolved job instead, and find their process group ready.
"""

import logging
import os
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
import torch.multiprocessing as multiprocessing

from clsgd_lightning import ranks
from clsgd_lightning.cli.console import log, set_up_console
from clsgd_lightning.cli.job import Job
from clsgd_lightning.errors import UserError, require_choice, require_count, require_positive

_SECONDS_TO_STOP = 10.0


def execute(job: Job) -> float | None:
    set_up_console()  # a launcher may have started this process
    trainer = job.config.trainer
    accelerator = require_choice("trainer.accelerator", trainer.accelerator, ("cpu", "cuda", "auto"))
    gpus = torch.cuda.device_count() if accelerator != "cpu" else 0
    devices = require_count("trainer.devices", trainer.devices, 1, 256)
    require_positive("trainer.timeout_seconds", trainer.timeout_seconds)
    if (accelerator == "cuda" or gpus) and gpus < devices:
        raise UserError(
            f"trainer.devices={devices} needs as many CUDA devices, and torch sees {gpus}. Try trainer=cpu."
        )
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "LOCAL_RANK" in os.environ:
        return _as_rank(job, bool(gpus))
    return _run(job, torch.device("cuda:0" if gpus else "cpu")) if devices == 1 else _spawn(job, devices, bool(gpus))


@contextmanager
def _on_signals(handler: Any, *numbers: signal.Signals) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


def _run(job: Job, device: torch.device) -> float | None:
    if job.command == "sketch":
        from clsgd_lightning.cli.sketch import run
    else:
        from clsgd_lightning.cli.train import run
    with _on_signals(signal.default_int_handler, signal.SIGTERM):
        return run(job, device)


def _as_rank(job: Job, on_gpu: bool, store: dist.Store | None = None) -> float | None:
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpu else "cpu")
    if on_gpu:
        torch.cuda.set_device(device)
    dist.init_process_group(
        "nccl" if on_gpu else "gloo",
        timeout=timedelta(seconds=job.config.trainer.timeout_seconds),
        store=store,
        rank=int(os.environ["RANK"]),
        world_size=int(os.environ["WORLD_SIZE"]),
    )
    if ranks.rank() > 0:
        log.setLevel(logging.ERROR)
    try:
        return _run(ranks.on_first_rank(lambda: job), device)
    except RuntimeError as error:
        if isinstance(error, dist.DistError) or "gloo" in str(error):
            raise UserError(
                f"Rank {ranks.rank()} lost contact with another rank. Continue with resume=RUN_DIR."
            ) from error
        raise
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()


def _spawned_rank(rank: int, job: Job, size: int, on_gpu: bool, port: int, threads: int, outcomes: Any) -> None:
    set_up_console()
    os.environ.update(
        RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(size), LOCAL_WORLD_SIZE=str(size), NODE_RANK="0"
    )
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    os.environ.setdefault("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # loopback
    torch.set_num_threads(threads)
    outcome: float | BaseException | None
    try:
        outcome = _as_rank(job, on_gpu, dist.TCPStore("127.0.0.1", port))
    except (UserError, OSError, KeyboardInterrupt) as error:
        outcome = error
    if rank == 0 or isinstance(outcome, BaseException):
        outcomes.put(outcome)


def _spawn(job: Job, size: int, on_gpu: bool) -> float | None:
    listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    store = dist.TCPStore("127.0.0.1", port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach())
    outcomes = multiprocessing.get_context("spawn").SimpleQueue()
    arguments = (job, size, on_gpu, store.port, max(1, torch.get_num_threads() // size), outcomes)
    group = multiprocessing.start_processes(_spawned_rank, arguments, size, join=False, start_method="spawn")
    logging.getLogger("torch.multiprocessing.spawn").setLevel(logging.ERROR)

    def forward(*_: object) -> None:
        for process in group.processes:
            process.terminate()  # SIGTERM, on which a rank saves and stops

    results: list[Any] = []
    deadline = float("inf")
    try:
        with _on_signals(forward, signal.SIGINT, signal.SIGTERM):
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
