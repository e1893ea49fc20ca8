"""Thin commands; the only place that knows Hydra."""
