"""Compressive learning of priors: sketch a dataset, fit a prior to the sketch, restore signals."""

import lazy_loader

# Each `__init__.pyi` lists its folder's public names. They load on first use, so `clsgd --help` needs no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
