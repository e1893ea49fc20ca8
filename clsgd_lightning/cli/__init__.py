"""Arguments in, one call, a message out."""

__all__: list[str] = []  # its interface is the `clsgd` command
