# The mixture is the result, and no network is trained.
_target_: null
