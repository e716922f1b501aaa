points: fourier # Fourier features, which suit any stationary kernel, window and trend
refine: true # add inducing points or features until the gap is met
max_inducing: null # the limit on refinement; by default the solver's own
