# A table's mean and covariance are in the sketch, so low frequencies add little, and high ones drown in many dimensions.
_target_: clsgd_lightning.sketching.frequencies.MultiScale
low: 1.5
high: 4.5
whitened: 0.1
