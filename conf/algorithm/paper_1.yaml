# The paper's Algorithm 1: one grid, and no normalisation.
_target_: clsgd_lightning.training.NaiveCLSGD
alpha: 1
