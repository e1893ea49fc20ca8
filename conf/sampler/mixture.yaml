_target_: clsgd_lightning.training.MixtureSampler
background: ${batch.background}
