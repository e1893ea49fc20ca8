# The recipe's network, or else conditional.
_target_: auto
widths: auto
relative: auto
