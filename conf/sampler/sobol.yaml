_target_: clsgd_lightning.training.SobolSampler
