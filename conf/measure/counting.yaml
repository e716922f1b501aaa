name: counting # for baskets
quality: none # item learns each item's popularity; features learns it as a function of the features
hidden: [] # the widths of that function's hidden layers; with none it is log-linear
