name: trend # a density in proportion to exp(coefficients · covariates)
mass: null # the higher it is, the more points; a value holds it fixed
covariates: null # coordinates, or rasters in .asc files, as in [x,slope.asc]; by default all coordinates
trend: {} # coefficients to hold fixed, as in measure.trend.x=0.1
