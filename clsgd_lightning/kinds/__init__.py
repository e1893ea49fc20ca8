"""One file for each kind of signal, with the answers that `signals.kind.Kind` asks for.

Every `Layout` loads all of these files, so a method imports for itself what is slow to import.
"""

__all__: list[str] = []
