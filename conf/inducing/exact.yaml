points: exact # for baskets: compute the determinant exactly, as auto does for up to 2,000 items
refine: false
max_inducing: null
