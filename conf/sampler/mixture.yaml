_target_: clsgd_lightning.training.samplers.MixtureSampler
background: ${batch.background}
