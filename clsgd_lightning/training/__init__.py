"""A sketch to a prior: the datamodule, its samplers, and one LightningModule for each algorithm."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
