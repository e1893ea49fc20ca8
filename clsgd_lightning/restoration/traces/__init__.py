"""Denoising traces. Samples pass through these modules in this order:

files      arrays and files → channels
channels   each channel's noise and hum, its gaps and blocks, and the doubts about the result
learned    a convolutional prior, if there is one
mixing     a mix of that prior, of `wavelets`, of `spectra` and of the mean of similar stretches, which `repeats` finds
residual   gives back whatever of the removed part does not look like noise
"""

__all__: list[str] = []  # reached through `denoise`
