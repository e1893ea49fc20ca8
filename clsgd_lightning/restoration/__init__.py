"""Restoring signals with a prior: images, sounds, points and inverse problems."""
