points: auto # the cheapest solver that applies: a grid, Fourier features, or free points
refine: true # add inducing points or features until the gap is met
max_inducing: null # the limit on refinement; by default the solver's own
block_size: null # for baskets: tighten the upper bound with blocks of this many nearby items
