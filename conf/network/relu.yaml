_target_: clsgd_lightning.priors.networks.ReluNetwork
widths: [64, 64, 128]
