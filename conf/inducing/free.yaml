points: 100 # a count, or a list of coordinates
refine: true
max_inducing: null
