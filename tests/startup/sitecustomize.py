"""For every process of the tests. Collecting garbage would take a quarter of the time that torch needs to import."""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
