# The recipe's law, or else multiscale.
_target_: auto
low: auto
high: auto
whitened: auto
