# Written by scripts/config_files.py. To change a default, change it in the Python code.
_target_: clsgd_lightning.sketching.MultiScale
low: 0.3
high: 6.0
whitened: 0.0
