# @package _global_
# The mixture, a network that is taught it, and CL-SGD on that network.
recipe: warm_start
stages:
  mixture:
    _target_: clsgd_lightning.runs.pipeline.steps.mixture
  warm_start:
    _target_: clsgd_lightning.runs.pipeline.steps.warm_start
  clsgd:
    _target_: clsgd_lightning.runs.pipeline.steps.clsgd
optimizer:
  learning_rate: 5e-6  # a network that denoises well loses more to the noise of larger steps than it gains
