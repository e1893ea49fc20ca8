"""One file for each signal, with the subclasses of `signals.kind.Kind` that are cut from it.

The first `Layout` loads all of these files, so a method imports for itself what is slow to import.
"""

__all__: list[str] = []
