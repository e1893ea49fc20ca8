# Needs the `sweeps` extra.
defaults:
  - submitit_slurm
  - resources
partition: null
array_parallelism: 16
max_num_timeout: 3  # a job that runs out of time is requeued, and resumes
