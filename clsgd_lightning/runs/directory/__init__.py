"""What a run writes as it goes: its record, logs and pictures."""

__all__: list[str] = []
