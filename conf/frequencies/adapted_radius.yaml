# Written by scripts/config_files.py. To change a default, change it in the Python code.
_target_: clsgd_lightning.sketching.AdaptedRadius
spread: 1.5
