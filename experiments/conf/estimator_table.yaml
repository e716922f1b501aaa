defaults:
  - study
  - _self_
  - override hydra/job_logging: none

replicates: 500 # patterns of each model, in the unit square
models: [1, 2, 3, 4, 5] # the paper's rows: Gaussian; Whittle-Matérn with ν = 0.5 and 1; Cauchy with ν = 0.5 and 1
intensity: 200
share: 0.5 # α / α_max
bandwidth: null # of the estimate of g; by default 0.15 / √intensity
