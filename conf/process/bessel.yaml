# In a fit, a parameter that is given a value is held fixed.
family: bessel
intensity: null # points per unit volume; a fit also takes mle, or each to give every pattern its own
alpha: null # the scale of repulsion; max is the largest value at which the process exists
sigma: null # the shape, 0 or more; sample takes 0 by default
