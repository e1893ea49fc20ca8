# The recipe's algorithm, or else naive.
_target_: auto
alpha: auto
