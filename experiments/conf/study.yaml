# What every study shares.
seed: 0
output_root: outputs # each run makes a new folder in here

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output_root}/sweep-${now:%Y-%m-%d_%H-%M-%S_%f}
