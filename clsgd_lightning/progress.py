"""Progress bars that stay short in a log file."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(description: str, total: float, shown: bool = True, **options: Any) -> tqdm:
    interval = 0.2 if sys.stderr.isatty() else 20.0
    return tqdm(desc=description, total=total, disable=not shown, mininterval=interval, maxinterval=60, **options)
