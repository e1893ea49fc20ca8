# @package _global_
# The recipe that other settings imply. Or else correction, or for images synthesis if validation data prefers it.
recipe: auto
stages: auto
