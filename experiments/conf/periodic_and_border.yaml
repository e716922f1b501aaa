defaults:
  - study
  - _self_
  - override hydra/job_logging: none

intensity: 100 # in the unit square
models: # each is a class of torchdpp.spatial, with its other parameters
  GaussianDPP:
    alpha: 0.05
  CircularDPP:
    alpha: max
replicates: 1000 # patterns from each model by each method
largest_distance: 0.25
distances: 50
