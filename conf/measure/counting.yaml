name: counting # subsets
quality: none # or item, a number for each; or features, a function of them
hidden: [] # the widths of that function's hidden layers; with none it is log-linear
