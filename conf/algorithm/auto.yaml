# The recipe's algorithm: unbiased for a synthesis and a table, or else naive.
_target_: auto
alpha: auto
alpha_ramp: auto
second_grid: auto
trust: auto
