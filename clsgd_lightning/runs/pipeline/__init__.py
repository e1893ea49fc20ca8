"""One job from data to report."""

__all__: list[str] = []
