# @package _global_
# Images, unless sketch.file or sketch.like is of something else.
defaults:
  - images
