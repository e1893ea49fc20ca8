# The paper's Algorithm 1: one grid, and no normalisation.
_target_: clsgd_lightning.training.naive.NaiveCLSGD
alpha: 1
