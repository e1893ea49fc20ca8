"""Numba, set up to cache outside the installed package and to share torch's threads."""

from collections.abc import Callable
from typing import Any

import numba
import torch

from clsgd_lightning.files import cache_dir


def threaded(function: Callable[..., None]) -> Callable[..., None]:
    """Compiles a function of arrays with `prange` loops, run on as many threads as torch uses."""
    users_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = users_choice or str(cache_dir() / "numba")
    try:
        compiled = numba.njit(parallel=True, nogil=True, cache=True, fastmath=True)(function)
    finally:
        numba.config.CACHE_DIR = users_choice

    def run(*arguments: Any) -> None:
        threads = torch.get_num_threads()
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        if torch.get_num_threads() != threads:  # starting Numba's pool resets OpenMP's count
            torch.set_num_threads(threads)
        compiled(*arguments)

    return run
