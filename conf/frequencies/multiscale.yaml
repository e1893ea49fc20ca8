_target_: clsgd_lightning.sketching.frequencies.MultiScale
low: 0.3
high: 6
whitened: 0
