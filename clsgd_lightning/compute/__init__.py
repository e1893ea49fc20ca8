"""Threads, cores, ranks, Numba's set-up and vector types, the DCT, and progress."""
