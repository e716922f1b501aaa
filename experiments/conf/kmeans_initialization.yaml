defaults:
  - study
  - _self_
  - override hydra/job_logging: none

points: 5000
clusters: 20 # also the number of starting centroids, expected or exact
spread: 0.02 # each cluster's standard deviation; the centres are uniform in the unit square
lengthscales: [0.1, 0.2, 0.4] # of the Gaussian kernel L
data_sets: 20
starts: 20 # of each kind, on each data set
