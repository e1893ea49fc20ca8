"""One experiment, from settings to report: stages, ranks, tracking and resuming."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
