defaults:
  - data: points
  - kernel: gaussian
  - measure: uniform
  - inducing: auto
  - optimizer: lbfgs
  - trainer: default
  - _self_

gap: 0.01 # the widest interval to accept on the total log-likelihood
seed: 0
memory_limit_gb: 4
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
resume: false # continue from the checkpoints in output_dir
overwrite: false # move earlier results in output_dir to a subfolder, previous-N

hydra:
  help:
    app_name: torchdpp fit
    header: |
      Fit a determinantal point process to point patterns; with no overrides, to the shipped caveolae.

        torchdpp fit data.path=trees.csv 'data.window=[[0,56],[0,38]]' output_dir=out

      A kernel or measure parameter that is given a value is held fixed.
    footer: Hydra's own flags, such as --cfg job and --multirun, are under --hydra-help.
