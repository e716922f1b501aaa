defaults:
  - study
  - _self_
  - override hydra/job_logging: none

truth: { kappa: 1000, alpha: 0.5, epsilon: 1 }
size: 13 # the data are the first draw with this many points, as the paper's had; null for the first of any size
kappa_range: [200, 2000] # κ is uniform on this,
log_range: [-10, 10] # and log α and log ε on this

steps: 10000 # draws to keep from each chain
warmup: 1000
chains: 1

points: 20 # free inducing points, for the picture of them and for the fits
fits: 8 # by CMA-ES, from as many seeds
max_epochs: 150 # of each fit
redraw: null # the folder of an earlier run, to make its tables and figures again without sampling
