# @package _global_
# Overlapping frames, a warm start and the posterior mean.
defaults:
  - override /dataset: audio
