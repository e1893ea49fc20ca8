_target_: clsgd_lightning.sketching.frequencies.Windowed
low: 0.6
high: 5
whitened: 0.5
narrowest: 0.7
widest: 3
