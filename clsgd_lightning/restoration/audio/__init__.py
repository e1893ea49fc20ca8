"""Denoising sounds: `recordings` cuts them into blocks, for `frames` with a prior or `wiener` without."""

__all__: list[str] = []  # reached through `denoise`
