# The SLURM jobs on this machine, through submitit's local executor.
defaults:
  - submitit_local
  - resources
