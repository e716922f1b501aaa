defaults:
  - data: points
  - kernel: gaussian
  - measure: uniform
  - inducing: auto
  - optimizer: lbfgs
  - trainer: default
  - process: null # a stationary model, such as gaussian; it replaces kernel, inducing, optimizer and trainer
  - _self_

gap: 0.01 # refine until the bounds on the total log-likelihood are at most this far apart
likelihood: auto # or bounds; periodic or window for a process; neighbors, an estimate for large patterns
compare_groups: false # true tests whether the groups repel alike; it needs process and data.group
seed: 0
memory_limit_gb: 4 # a step that needs more memory is refused
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f} # the folder for the results
resume: false # true continues from the checkpoints in output_dir
overwrite: false # true moves earlier results in output_dir to a subfolder, previous-N

# For data=subsets. Tuning baskets choose the penalty or the epoch. They are training baskets, never held-out ones.
penalty: null # how hard to shrink the model; by default none, or 2 for kernel=nonsymmetric; a list tries each
early_stopping: false # true keeps the epoch that scores best on the tuning baskets
patience: 10 # stop after this many epochs without a better score
tuning_share: 0.1 # the share of the training baskets that is set aside for tuning
ranking_cases: null # the most held-out items to hide and rank; by default, fewer for a larger catalog

estimator: # how a process is fitted
  method: mle # maximum likelihood; or contrast, which matches a summary function
  level: 0.95 # the confidence level of the intervals; null skips them
  tolerance: 1e-4 # the error allowed in each pattern's log-likelihood; if unchanged, the window likelihood takes 0.01
  bounds: null # the ranges of free shape parameters, as in {nu:[0.5,10]}
  # For method=contrast. A null takes spatstat's default.
  statistic: null # the summary function to match: K, L, g, F, G or J
  r_range: null # the distances to compare, as [least, most]
  q: null # both functions are raised to this power
  p: null # their difference is raised to this power
  correction: null # the edge correction
  bandwidth: null # the half-width over which g is smoothed

hydra:
  help:
    app_name: torchdpp fit
    header: |
      Fit a determinantal point process (DPP): a model in which points, or the items of a basket, repel each other.
      It prints the parameters, and writes model.pt, result.json and report.png. With no keys, it fits example data.

      Points, from a table with a row for each point:
        torchdpp fit data.path=trees.csv 'data.window=[[0,56],[0,38]]' output_dir=out
      In a polygon, with a density that changes along x and y:
        torchdpp fit data.path=nests.csv data.window=plot.geojson measure=trend 'measure.covariates=[x,y]'
      With one of the stationary models that spatstat has, or the best of them:
        torchdpp fit data.path=trees.csv process=matern process.nu=1
        torchdpp fit data.path=trees.csv process=all
      Baskets, scored on every fifth one; kernel=nonsymmetric lets items attract as well:
        torchdpp fit data=subsets data.path=baskets.csv data.holdout_every=5 kernel=nonsymmetric
      One fit for each of several values:
        torchdpp fit --multirun kernel=gaussian,rational_quadratic

      To hold a parameter fixed, give it a value, as in kernel.lengthscale=2.
    footer: For flags such as --multirun and --cfg job, see --hydra-help.
    # Hydra's own template would list every command's groups.
    template: |
      ${hydra.help.header}
      Main keys, as key=value
        data.path           A table with a row for each point; with data=subsets, a file of baskets
        data.window         The region that was searched for points: [[lower,upper],...], or a file with a polygon
        data.realization    A column that splits the points into patterns, such as plots, which share one model
        data.group          A column that splits the data into groups, each with its own model
        data.holdout_every  5 keeps every fifth pattern or basket out of training, and scores the model on those
        kernel              How repulsion fades with distance
        measure             Where points are dense; trend lets that vary over the window
        process             A stationary model, in place of a kernel
        gap                 How far apart the bounds on the log-likelihood may be
        trainer.max_time    A time limit for each fit, as DD:HH:MM:SS
        output_dir          The folder for the results; resume=true continues there, overwrite=true starts anew

      Groups, as group=option
        data: points, subsets
        kernel: embedding, gaussian, low_rank, matern, nonsymmetric, rational_quadratic
        measure: counting, gaussian, trend, uniform
        inducing: auto, exact, fourier, free, grid
        optimizer: adam, cma, lbfgs, stochastic
        trainer: default
        process: all, bessel, cauchy, circular, gaussian, generalized_gamma, matern, power_exponential

      All keys, with their present values (docs/commands.md explains each)

      $CONFIG
      ${hydra.help.footer}
