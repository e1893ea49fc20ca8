"""From the composed config to plain values, and to the objects that they name."""

__all__: list[str] = []
