# Written by scripts/config_files.py. To change a default, change it in the Python code.
_target_: clsgd_lightning.priors.ConditionalNetwork
widths: [256, 128, 128]
relative: ${prior.scale_invariant}
