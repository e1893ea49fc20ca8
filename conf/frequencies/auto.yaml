# windowed for a synthesis, table for a table, or else multiscale.
_target_: auto
low: auto
high: auto
whitened: auto
narrowest: auto
widest: auto
