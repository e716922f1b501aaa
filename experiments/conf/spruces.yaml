defaults:
  - study
  - _self_
  - override hydra/job_logging: none

# Any further key goes to torchdpp.data.read_patterns.
data:
  path: null # spruces.rda from spatstat.data, or a file of your own
  window: null # a table needs one: [[0,56],[0,38]] for the spruces

others: [matern, cauchy] # fitted beside the Gaussian and the power exponential model
contrasts: [K, g] # fitted beside maximum likelihood
most_nu: 10 # of the power exponential model, as in the paper
simulations: 4000 # of each of the two models, for the envelopes
level: 0.95 # of the intervals and the envelopes
