"""Denoising sounds: `recordings` cuts them into blocks, for `frames` with a prior or `wiener` without."""
