"""Restoring signals with a prior: images, sounds, points and inverse problems."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
