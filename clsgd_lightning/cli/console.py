"""How the command line ends on a mistake."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from clsgd_lightning.errors import UserError

COMPLETION_FLAGS = {"-sc", "--shell-completion"}  # Hydra's


@contextmanager
def exiting_on_mistakes() -> Iterator[None]:
    """A short message and a non-zero exit. CLSGD_TRACEBACK=1 brings the traceback back."""
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the reader left, as `head` does
        sys.exit(1)
    except (UserError, OSError) as error:
        if os.environ.get("CLSGD_TRACEBACK"):
            raise
        sys.exit(f"clsgd: {error}")
    except KeyboardInterrupt:
        print("clsgd: interrupted.", file=sys.stderr)
        sys.exit(130)


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """SIGTERM and SIGHUP end the command as an exception does, so that partial files are removed."""

    def stop(number: int, frame: object) -> None:
        sys.exit(128 + number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]  # nohup ignores one
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
