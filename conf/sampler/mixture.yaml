_target_: clsgd_lightning.training.samplers.MixtureSampler
background: 0
