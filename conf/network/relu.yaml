# Written by scripts/config_files.py. To change a default, change it in the Python code.
_target_: clsgd_lightning.priors.ReluNetwork
widths: [64, 64, 128]
