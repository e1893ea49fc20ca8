"""Starting a job: from Python, and in ranks."""

__all__: list[str] = []
