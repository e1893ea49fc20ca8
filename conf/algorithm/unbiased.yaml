# Written by scripts/config_files.py. To change a default, change it in the Python code.
_target_: clsgd_lightning.training.UnbiasedCLSGD
alpha: null  # null: the estimator normalises the density
alpha_ramp: 0.5
second_grid: fresh  # or previous, as in the paper
trust: 1.0
