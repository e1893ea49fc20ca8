_target_: clsgd_lightning.priors.ConvolutionalNetwork
widths: auto  # these follow the kind of signal
dilations: auto
explicit: auto
