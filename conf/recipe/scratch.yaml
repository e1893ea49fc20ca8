# @package _global_
# Another name for recipe=paper.
defaults:
  - paper
  - _self_
recipe: scratch
