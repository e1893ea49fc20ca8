_target_: clsgd_lightning.training.samplers.SobolSampler
