_target_: clsgd_lightning.priors.convolutional.ConvolutionalNetwork
widths: [16, 16, 16, 16, 16, 16, 16, 16, 16, 16]
