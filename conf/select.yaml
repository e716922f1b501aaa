defaults:
  - data: features
  - kernel: cosine
  - _self_

data:
  score: null # a column of scores; higher is better
  classes: null # for method=coreset: a column of classes; each class keeps its share of the rows
  classes_path: null # or a file whose only column has the classes

size: 10 # how many rows to pick
method: greedy # or sample, for a random diverse set; or coreset, for many rows that cover the data
coreset_method: pivoted # or strata, or greedy
query: null # for greedy: a file with one row of features, or a list of numbers; rows like it are better
diversity: null # for greedy: 0 ranks by score or query alone, and 1 ignores them; by default 0.5 with a query
signed: false # for greedy with kernel=cosine: true counts opposite rows as unlike, and not as duplicates
score_weight: 0.5 # without diversity, a row's log-quality is this times its score; below 0, low scores are better
standardize_score: true # first give the scores a mean of 0 and a standard deviation of 1
window: null # for greedy: compare each candidate with only this many of the latest picks
seed: 0 # for sample and coreset

output: null # a .csv, .tsv or .txt file to write, in place of selected.csv in output_dir
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f} # the folder for the results
overwrite: false # true moves earlier results aside, to a name with previous-N in it
memory_limit_gb: 4 # a step that needs more memory is refused

hydra:
  help:
    app_name: torchdpp select
    header: |
      Pick rows that differ from each other, from a table or array with a row of features for each item.
      It writes the picked rows, with all their columns, to selected.csv.

      Twenty diverse rows:
        torchdpp select data.path=embeddings.npy size=20
      Rows that are diverse and also score well, or are close to a query:
        torchdpp select data.path=results.csv 'data.columns=[emb_*]' data.score=relevance output=top.csv
        torchdpp select data.path=embeddings.npy query=query.npy diversity=0.3
      A random diverse set, which changes with the seed:
        torchdpp select data.path=sites.csv kernel=gaussian method=sample seed=1
      Many rows that cover a large data set:
        torchdpp select data.path=embeddings.npy method=coreset size=5000
    footer: For flags such as --multirun and --cfg job, see --hydra-help.
    # Hydra's own template would list every command's groups.
    template: |
      ${hydra.help.header}
      Main keys, as key=value
        data.path     A table or array with a row for each item
        data.columns  The columns of features, with * and ? as wildcards; by default the numeric columns
        size          How many rows to pick
        data.score    A column of scores; higher is better
        query         A file with one row of features; rows like it are better
        diversity     From 0 to 1: 0 ranks by score or query alone, and 1 ignores them
        method        greedy; sample for a random draw; or coreset for many rows that cover the data
        data.classes  For a coreset, a column of classes; each class keeps its share of the rows
        output        The table to write; by default selected.csv in output_dir

      Groups, as group=option
        data: features
        kernel: cosine, gaussian, linear, matern, rational_quadratic

      All keys, with their present values (docs/commands.md explains each)

      $CONFIG
      ${hydra.help.footer}
