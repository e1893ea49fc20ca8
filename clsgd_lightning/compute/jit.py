"""Numba, set up to cache outside the installed package and to use as many threads as torch."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import torch
from numba.core.caching import FunctionCache

from clsgd_lightning.compute.cache import cache_dir

# For parts of a kernel. They allocate nothing, so arrays need no reference counts.
part = numba.njit(fastmath=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
inlined = numba.njit(fastmath=True, forceinline=True, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


class _OptionalCache(FunctionCache):
    """A cache that is damaged or cannot be written costs a compilation, and no more."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling raises many kinds
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def _cached(function: Callable[..., None], **options: Any) -> Callable[..., None]:
    compiled = numba.njit(nogil=True, fastmath=True, **options)(function)
    users_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = users_choice or str(cache_dir() / "numba")
    try:
        with suppress(RuntimeError):  # no folder can be written
            compiled._cache = _OptionalCache(function)
    finally:
        numba.config.CACHE_DIR = users_choice
    return compiled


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
