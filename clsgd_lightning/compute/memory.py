"""Handing freed memory back to the system."""

import ctypes
from contextlib import suppress

_WORTH_IT = 8_000_000  # values in the arrays that were worked on; after smaller ones, the next will reuse the memory


def release_after(values: int) -> None:
    """glibc keeps what threads have freed, and a large image's next buffer would come on top of that."""
    if values >= _WORTH_IT:
        with suppress(OSError, AttributeError, TypeError):  # other C libraries have no such call
            ctypes.CDLL(None).malloc_trim(0)
