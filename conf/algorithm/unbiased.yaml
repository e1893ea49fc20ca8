_target_: clsgd_lightning.training.unbiased.UnbiasedCLSGD
alpha: null  # the paper fixes 50 on the spiral; null: weights sum to 1
alpha_ramp: 0.5
second_grid: previous  # or fresh
trust: 1
