# The recipe's sampler, which is mixture.
_target_: auto
background: auto
