max_epochs: 2000
progress: null # by default, a progress bar is shown on a terminal only
# Any further key goes to Lightning's Trainer.
accelerator: cpu
devices: 1 # processes on each machine, which divide the patterns, baskets and items among them
num_nodes: 1 # how many machines
strategy: auto # ddp, if there are several processes
max_time: null # a time limit for each fit, as DD:HH:MM:SS
