# tensorboard --logdir outputs
_target_: clsgd_lightning.runs.directory.tracking.OneFileTensorBoardLogger
name: tensorboard
version: ""
default_hp_metric: false
