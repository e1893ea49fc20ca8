# @package _global_
# As auto, with no warm start unless warm_start.steps asks for one.
defaults:
  - auto
  - _self_
warm_start:
  steps: 0
