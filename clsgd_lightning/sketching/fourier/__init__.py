"""Random Fourier moments: their frequencies, and the kernels that sum them."""

__all__: list[str] = []
