# In a fit, a parameter that is given a value is held fixed.
family: generalized_gamma
intensity: null # points per unit volume; a fit also takes mle, or each to give every pattern its own
alpha: null # the scale of repulsion; max is the largest value at which the process exists
nu: null # the shape, above 0
gamma: null # a second shape, at least 1 / nu
