"""One experiment, from settings to report: stages, ranks, tracking and resuming."""
