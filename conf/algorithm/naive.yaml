# Written by scripts/config_files.py. To change a default, change it in the Python code.
_target_: clsgd_lightning.training.NaiveCLSGD
alpha: null  # null: the estimator normalises the density
