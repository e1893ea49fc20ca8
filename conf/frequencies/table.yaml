# Written by scripts/config_files.py. To change a default, change it in the Python code.
_target_: clsgd_lightning.sketching.MultiScale
low: 1.5
high: 4.5
whitened: 0.5
