points: auto # the grid where the kernel allows it, and otherwise free points
refine: true
max_inducing: null
block_size: null # subsets: tighten the upper bound with blocks of this many nearby items
