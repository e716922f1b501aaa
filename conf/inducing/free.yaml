points: 100 # a count, or a list of coordinates
refine: true
max_inducing: null
block_size: null # subsets: tighten the upper bound with blocks of this many nearby items
