"""Progress bars that stay short in a log file."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

Progress = Callable[[float], object]  # called with shares of the work, which add up to 1


def part_of(progress: Progress | None, share: float) -> Progress | None:
    """The callback for a task that is `share` of the work."""
    if progress is None:
        return None
    return lambda done: progress(done * share)


def progress_bar(description: str, total: float | None, shown: bool = True, **options: Any) -> tqdm:
    interval = 0.2 if sys.stderr.isatty() else 20.0
    return tqdm(desc=description, total=total, disable=not shown, mininterval=interval, maxinterval=60, **options)


@contextmanager
def file_progress(path: Path, total: float = 1) -> Iterator[Progress]:
    """A bar that appears only if the file takes a while."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with progress_bar(path.name, total, delay=1, leave=False, bar_format=layout) as bar:
        yield lambda share: bar.update(min(share, total - bar.n))
