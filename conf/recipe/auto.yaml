# @package _global_
# The default of the kind of data: see docs/recipes.md.
