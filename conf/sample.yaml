defaults:
  - data: features
  - kernel: gaussian
  - process: null # a stationary model, such as gaussian; it replaces data.path and the kernel
  - _self_

model: null # a model.pt that fit wrote; it replaces data.path and the kernel
group: null # which group's model to use, if the file has several

# For a saved model of baskets. Each is a list of ids.
include: null # every draw has these items
exclude: null # no draw has these items
basket: null # do not draw, but rank the items that could come next in this basket
top: 10 # how many items to rank; null for all

# For a file of features, or a saved model of baskets.
size: null # every draw has this many items
expected_size: null # or the kernel is rescaled so that draws have this many items on average
method: auto # or thinning, sequential, spectral, rejection; all draw from the same distribution

# For a stationary model. Its method is periodic (the same as auto), padded or border.
window: null # [[lower, upper], ...], or a file with a polygon; for a saved model, by default its fit's window

count: 1 # how many draws
seed: 0
tolerance: 1e-6 # the most that the probability of any event may be off, where draws are not exact
memory_limit_gb: 4 # a step that needs more memory is refused
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f} # the folder for the results
overwrite: false # true moves earlier results in output_dir to a subfolder, previous-N

hydra:
  help:
    app_name: torchdpp sample
    header: |
      Draw random point patterns, or random diverse subsets of items. It writes samples.csv and samples.png.

      From a model that torchdpp fit saved:
        torchdpp sample model=out/model.pt count=10 output_dir=draws
      Baskets that have tea and milk, or the five likeliest items to join those two:
        torchdpp sample model=shop/model.pt include=tea,milk count=10
        torchdpp sample model=shop/model.pt basket=tea,milk top=5
      Five diverse rows of a table of features:
        torchdpp sample data.path=items.csv kernel=cosine size=5
      From a stationary model whose parameters you give:
        torchdpp sample process=gaussian process.intensity=100 process.alpha=0.05 'window=[[0,1],[0,1]]'
    footer: For flags such as --multirun and --cfg job, see --hydra-help.
    # Hydra's own template would list every command's groups.
    template: |
      ${hydra.help.header}
      Main keys, as key=value
        model          A model.pt that fit wrote; if it has several models, choose one with group
        data.path      In place of a model, a table or array with a row of features for each item
        count          How many draws
        size           How many items every draw has
        expected_size  How many items a draw has on average
        include        Ids that every draw has
        exclude        Ids that no draw has
        basket, top    Do not draw, but rank the top candidates for this basket's next item
        window         Where to draw a stationary model: [[lower,upper],...], or a file with a polygon
        output_dir     The folder for the results; overwrite=true moves earlier results aside

      Groups, as group=option
        data: features
        kernel: cosine, gaussian, linear, matern, rational_quadratic
        process: bessel, cauchy, circular, gaussian, generalized_gamma, matern, power_exponential

      All keys, with their present values (docs/commands.md explains each)

      $CONFIG
      ${hydra.help.footer}
