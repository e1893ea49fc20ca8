accelerator: auto  # GPUs with NCCL if there are any, or else CPU ranks with gloo
devices: 2
