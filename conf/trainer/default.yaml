max_epochs: 2000
progress: null # a bar on a terminal only
# Any further key goes to Lightning's Trainer.
accelerator: cpu
devices: 1 # processes on each machine, which share the realizations and the items
num_nodes: 1
strategy: auto # ddp, if there are several processes
max_time: null
