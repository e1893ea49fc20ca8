# One task for each job; a job starts its own ranks.
timeout_min: 120
nodes: 1
tasks_per_node: 1
cpus_per_task: 4
gpus_per_node: null  # as many as trainer.devices, with trainer=gpu or trainer=ddp
mem_gb: 16
