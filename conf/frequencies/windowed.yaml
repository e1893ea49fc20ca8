# Written by scripts/config_files.py. To change a default, change it in the Python code.
_target_: clsgd_lightning.sketching.Windowed
low: 0.6
high: 5.0
whitened: 0.5
narrowest: 0.7
widest: 3.0
