"""One file for each kind of signal, with the answers that `restoration.kind.Kind` asks for.

The first use of a kind loads all of these files, so a method imports for itself what is slow to import.
"""

__all__: list[str] = []
