# Written by scripts/config_files.py. To change a default, change it in the Python code.
_target_: clsgd_lightning.sketching.Gaussian
spread: 2.0
