"""For every process of the tests. Collecting garbage would take a quarter of the time that torch needs to import."""

import atexit
import gc
import sys

gc.set_threshold(100_000)
atexit.register(lambda: "triton" in sys.modules or gc.freeze())  # Triton would report frozen objects as leaks
