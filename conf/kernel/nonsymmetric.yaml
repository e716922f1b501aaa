name: nonsymmetric # for baskets: learn embeddings under which items can attract as well as repel
rank: 10 # the rank of the part that repels
skew_rank: 30 # the rank of the part that attracts
never_empty: null # true rules out empty baskets; by default true if the file has none
components: 1 # above 1, fit a mixture of this many models
