# Needs the `sweeps` extra.
defaults:
  - submitit_slurm
  - resources
partition: null
array_parallelism: 16
