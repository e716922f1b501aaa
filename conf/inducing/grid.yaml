points: grid
refine: true
max_inducing: null
