"""The signals that stop a run."""

import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any


def requeue_signal() -> signal.Signals | None:
    """submitit's. It ignores the SIGTERM that comes first, and requeues the job on this one."""
    if "SUBMITIT_EXECUTOR" not in os.environ:
        return None
    return signal.Signals[f"SIG{os.environ.get('SUBMITIT_PREEMPT_SIGNAL', 'USR2').removeprefix('SIG')}"]


def stop_signals() -> tuple[signal.Signals, signal.Signals]:
    return signal.SIGINT, requeue_signal() or signal.SIGTERM


def set_handlers(handlers: Mapping[signal.Signals, Any]) -> dict[signal.Signals, Any]:
    """Returns the earlier ones. Only the main thread has any."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, handler) for number, handler in handlers.items() if handler is not None}


@contextmanager
def handling(handlers: Mapping[signal.Signals, Any]) -> Iterator[None]:
    earlier = set_handlers(handlers)
    try:
        yield
    finally:
        set_handlers(earlier)


def call_handler(number: int) -> None:
    """As if the signal had just come."""
    handler = signal.getsignal(number)
    if callable(handler):
        handler(number, None)
