# Written by scripts/config_files.py. To change a default, change it in the Python code.
_target_: clsgd_lightning.sketching.FoldedGaussian
spread: 4.0
