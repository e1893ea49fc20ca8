# The paper's Algorithm 2: two new grids at every step, and no normalisation.
_target_: clsgd_lightning.training.UnbiasedCLSGD
alpha: 1
alpha_ramp: 0
second_grid: fresh
