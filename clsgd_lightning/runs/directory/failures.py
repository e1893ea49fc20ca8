"""A sweep's failed jobs are named at once, and leave their cause for `clsgd compare`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.reporting.runs import FAILURE_FILE
from clsgd_lightning.runs.console import log


@contextmanager
def recording_failure(directory: Path, overrides: list[str]) -> Iterator[None]:
    path = directory / FAILURE_FILE
    path.unlink(missing_ok=True)
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
        log.warning("Warning: job %s failed (%s): %s", directory.name, " ".join(overrides), cause)
        with suppress(UserError):
            write_atomically(path, json.dumps({"cause": cause, "overrides": overrides}, indent=2))
        raise
