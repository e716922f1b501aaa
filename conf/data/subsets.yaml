# @package _global_
# Baskets of items. A key that is null is inferred from the files.
data:
  kind: subsets
  path: null
  layout: null # long: a row for each item of each basket; lines: a line of ids for each basket; matrix: 0s and 1s
  basket: null # the column that names the baskets
  item: null # the column of a long table that names the items
  drop_duplicates: false # true counts an item once if a basket has it twice
  keep_empty: false # true reads a blank line, or a basket without an item, as an empty basket
  holdout_every: null # 5 holds out the 5th, 10th, ... basket
  encoding: null
  separator: null
  header: null
  sheet: null
  name: null
  features: null # a table with a row for each item; without one, the model is kernel=low_rank
  id: null # the column of ids in that table
  columns: null # the columns of features in that table
  decimal: null
  features_format: { encoding: null, separator: null, header: null, sheet: null, name: null }

# These are here so that you can set them without also naming kernel=low_rank or measure=counting.
kernel:
  rank: null
  outputscale: null
measure:
  quality: none
  hidden: []
