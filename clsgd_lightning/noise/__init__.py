"""What the noise is: the model, its estimate, and the transform that evens it out."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
