points: 100 # how many inducing points to optimize, or a list of their coordinates
refine: true # add inducing points or features until the gap is met
max_inducing: null # the limit on refinement; by default the solver's own
block_size: null # for baskets: tighten the upper bound with blocks of this many nearby items
