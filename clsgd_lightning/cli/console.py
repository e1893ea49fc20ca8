"""What the command line says, and where: results on stdout, everything else on stderr."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from clsgd_lightning.errors import UserError
from clsgd_lightning.files import cache_dir

log = logging.getLogger("clsgd_lightning")


def set_up_console() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    for name, folder in (("MPLCONFIGDIR", "matplotlib"), ("TORCHINDUCTOR_CACHE_DIR", "torch")):
        os.environ.setdefault(name, str(cache_dir() / folder))  # or these libraries make folders elsewhere
    if not log.handlers:
        log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    logging.getLogger("matplotlib").setLevel(logging.WARNING)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"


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
def also_logging_to(path: Path) -> Iterator[None]:
    handler = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        handler.close()
