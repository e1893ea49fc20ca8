"""Differentially private sketches: the budget, and what is released from rows and files."""

__all__: list[str] = []
