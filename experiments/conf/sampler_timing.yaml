defaults:
  - study
  - _self_
  - override hydra/job_logging: none

kernels: [random, ginibre, patches, projection]
methods: [spectral, sequential, thinning]
sizes: [250, 500, 1000, 2000] # N, the number of items
expected: [4%, 20] # points in a draw: a share of N, or a number
repeats: 5 # runs of each case,
enough_seconds: 2.0 # or fewer, once they have taken this long together
