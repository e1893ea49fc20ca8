"""What a table's sketch holds beside its Fourier moments: cells, and the products of their features."""

__all__: list[str] = []
