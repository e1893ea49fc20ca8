_target_: clsgd_lightning.training.naive.NaiveCLSGD
alpha: null  # null: the least-squares α of each step
