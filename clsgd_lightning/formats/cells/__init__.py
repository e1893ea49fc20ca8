"""What the cells of a table's column mean, and how they are written. Whole columns are handled at once, by Arrow."""

__all__: list[str] = []
