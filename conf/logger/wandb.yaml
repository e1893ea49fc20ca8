mode: offline  # or online
project: clsgd
entity: null
name: null   # null: the run directory
group: null  # null: the sweep directory
