mode: ${oc.env:WANDB_MODE,offline}  # offline, online or disabled
project: ${oc.env:WANDB_PROJECT,clsgd}
entity: null
name: null   # null: the run directory
group: null  # null: the sweep directory
