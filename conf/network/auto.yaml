# The recipe's network: convolutional or conditional.
_target_: auto
widths: auto
relative: auto
dilations: auto
explicit: auto
