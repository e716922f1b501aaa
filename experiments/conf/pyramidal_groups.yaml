defaults:
  - study
  - _self_
  - override hydra/job_logging: none

# Any further key goes to torchdpp.data.read_patterns.
data:
  path: null # pyramidal.rda from spatstat.data, or a file of your own
  group: group # the column that splits patterns into groups; null for one group
  realization: null # the column that splits a table's rows into patterns

points: [50, 100, 200, 400, 800, 1200] # m, the free inducing points; a fit starts from the one before, if that found repulsion
iterations: [300, 300, 300, 200, 80, 50] # of L-BFGS at most: one for each m, or one number for all
tolerance: 1e-3 # a fit stops once ten iterations raise the total lower bound by less
gap: 1e-3 # of the fit on the grid, which is the limit of these
redraw: null # the folder of an earlier run, to make its tables and figures again without fitting
