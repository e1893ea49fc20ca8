"""Densities μ ∝ exp(−R): networks, the Gaussian mixture, and their file."""
