_target_: clsgd_lightning.sketching.frequencies.AdaptedRadius
spread: 1.5
