# Written by scripts/config_files.py. To change a default, change it in the Python code.
_target_: clsgd_lightning.training.unbiased.UnbiasedCLSGD
alpha: null  # null: estimated at each step
alpha_ramp: 0.5
second_grid: previous  # or fresh
trust: 1.0
