"""Traces in files: arrays, text with or without a column of time, EDF and BDF."""

__all__: list[str] = []
