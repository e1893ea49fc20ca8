_target_: clsgd_lightning.priors.convolutional.ConvolutionalNetwork
widths: auto  # these follow the kind of signal
dilations: auto
