max_epochs: 2000
progress: null # a bar on a terminal only
# Any further key goes to Lightning's Trainer.
accelerator: cpu
devices: 1
max_time: null
