# tensorboard --logdir outputs
_target_: clsgd_lightning.runs.tracking.OneFileTensorBoardLogger
name: tensorboard
version: ""
default_hp_metric: false
