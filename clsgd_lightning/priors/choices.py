"""Names that the command line needs before torch is imported."""

QUALITY_NAMES = ("fast", "default", "best")
