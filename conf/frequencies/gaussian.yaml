_target_: clsgd_lightning.sketching.frequencies.Gaussian
spread: 2
