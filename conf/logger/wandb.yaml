mode: ${oc.env:WANDB_MODE,offline}  # offline, online or disabled
project: ${oc.env:WANDB_PROJECT,clsgd}
entity: null
tags: null
job_type: null
notes: null
name: null   # null: the values that a sweep varies, or else the run directory
group: null  # null: the sweep directory
