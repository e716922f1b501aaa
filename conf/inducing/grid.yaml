points: grid # a regular grid, for a kernel that factors over the axes
refine: true # add inducing points or features until the gap is met
max_inducing: null # the limit on refinement; by default the solver's own
