_target_: clsgd_lightning.sketching.frequencies.FoldedGaussian
spread: 4
