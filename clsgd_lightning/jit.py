"""Numba, set up to cache outside the installed package and to use as many threads as torch."""

from collections.abc import Callable
from typing import Any

import numba
import torch

from clsgd_lightning.files import cache_dir

# For parts of a kernel. They allocate nothing, so arrays need no reference counts.
part = numba.njit(fastmath=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
inlined = numba.njit(fastmath=True, forceinline=True, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _cached(function: Callable[..., None], **options: Any) -> Callable[..., None]:
    users_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = users_choice or str(cache_dir() / "numba")
    try:
        return numba.njit(nogil=True, cache=True, fastmath=True, **options)(function)
    except RuntimeError:  # no folder can be written
        return numba.njit(nogil=True, fastmath=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = users_choice


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compiles a function of arrays that several threads may call at once."""
    return _cached(function, error_model="numpy", _nrt=False)


def threaded(function: Callable[..., None]) -> Callable[..., None]:
    """Compiles a function of arrays with `prange` loops."""
    compiled = _cached(function, parallel=True)

    def run(*arguments: Any) -> None:
        threads = torch.get_num_threads()
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        if torch.get_num_threads() != threads:  # starting Numba's pool resets OpenMP's count
            torch.set_num_threads(threads)
        compiled(*arguments)

    return run
