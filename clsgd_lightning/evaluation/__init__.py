"""Whatever decides: metrics, SURE, tuning, baselines and validation."""
