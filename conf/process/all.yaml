# Fit several families, rank them and keep the best. An entry may fix parameters, as in {family:matern,nu:1}.
families: [gaussian, matern, cauchy, circular, power_exponential, generalized_gamma, bessel]
intensity: null # points per unit volume; a fit also takes mle, or each to give every pattern its own
rank_by: aic # or likelihood
