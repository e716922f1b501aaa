points: auto # the grid where the kernel allows it, and otherwise free points
refine: true
max_inducing: null
