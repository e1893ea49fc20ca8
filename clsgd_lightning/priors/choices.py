"""Names that the command line needs before torch is imported."""

HUM_NAMES = ("auto", "off", "50", "60")
QUALITY_NAMES = ("fast", "default", "best")
