"""A sketch to a prior: the datamodule, its samplers, and one LightningModule for each algorithm."""
