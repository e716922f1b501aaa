name: low_rank # for baskets: learn an embedding for each item; no features are needed
rank: null # the length of an embedding; by default 30, or the largest basket's size if that is more
components: 1 # above 1, fit a mixture of this many models
