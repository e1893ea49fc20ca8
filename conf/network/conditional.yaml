_target_: clsgd_lightning.priors.networks.ConditionalNetwork
widths: [256, 128, 128]
relative: ${prior.scale_invariant}
