defaults:
  - data: features
  - kernel: cosine
  - _self_

data:
  score: null # a column of scores; higher is better

size: 10 # how many rows
method: greedy # or sample, for one draw from the k-DPP
score_weight: 0.5 # a row's log-quality is this times its score; below 0, low scores are better
standardize_score: true # first give the scores a mean of 0 and a standard deviation of 1
window: null # greedy only: compare each pick with only this many of the latest
seed: 0 # sample only

output: null # a .csv, .tsv or .txt file to write, in place of selected.csv in output_dir
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
overwrite: false # move earlier results aside, to a name with previous-N in it
memory_limit_gb: 4

hydra:
  help:
    app_name: torchdpp select
    header: |
      Pick diverse rows from a table or array with a row of features for each item. Other columns are kept.

        torchdpp select data.path=embeddings.npy size=20
        torchdpp select data.path=results.csv 'data.columns=[emb_*]' data.score=relevance output=top.csv
        torchdpp select data.path=sites.csv kernel=gaussian method=sample seed=1
    footer: Hydra's own flags, such as --cfg job and --multirun, are under --hydra-help.
    # Hydra's own would list every command's groups.
    template: |
      ${hydra.help.header}
      Main keys, as key=value
        data.path     A table or array with a row for each item
        data.columns  Its features, with * and ? as wildcards; by default the numeric columns
        size          How many rows to pick
        data.score    A column of scores; higher is better
        score_weight  How much the scores count against diversity; 0 ignores them
        method        greedy, or sample for a random draw
        output        The table to write; by default selected.csv in output_dir

      Groups, as group=option
        data: features
        kernel: cosine, gaussian, linear, matern, rational_quadratic

      All keys, under the options now chosen

      $CONFIG
      ${hydra.help.footer}
