points: exact # subsets: the determinant itself, which auto takes for up to 2,000 items
refine: false
max_inducing: null
