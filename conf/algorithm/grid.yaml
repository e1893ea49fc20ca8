_target_: clsgd_lightning.training.naive.GridDescent
alpha: null
