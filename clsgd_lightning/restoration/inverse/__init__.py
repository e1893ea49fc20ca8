"""Inverse problems: the degradations in `operators`, the solver in `admm`, and images and files around them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
