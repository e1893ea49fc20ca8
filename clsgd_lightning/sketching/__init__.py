"""Vectors to a sketch: frequencies, the Fourier kernel, `Sketch` and its file."""
