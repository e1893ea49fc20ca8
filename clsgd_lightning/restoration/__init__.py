"""Denoisers and inverse problems."""
