defaults:
  - data: points
  - kernel: gaussian
  - measure: uniform
  - process: null # a stationary model, such as gaussian; it replaces the kernel
  - _self_

# A distribution and its arguments, such as uniform:5:30 or lognormal:2.5:0.5; or a list with one for each axis.
# auto is a wide prior at the data's scale. Leave auto for a parameter that the model lacks or holds fixed.
prior:
  mass: auto
  loc: auto
  scale: auto
  outputscale: auto
  lengthscale: auto
  alpha: auto
  intensity: auto
  nu: auto
  gamma: auto
  sigma: auto
# Where the chains begin: one value, or a list with one for each chain. auto scatters them at the data's scale.
start:
  mass: auto
  loc: auto
  scale: auto
  outputscale: auto
  lengthscale: auto
  alpha: auto
  intensity: auto
  nu: auto
  gamma: auto
  sigma: auto

steps: 2500 # how many draws to keep from each chain
warmup: null # steps that tune the chains first; by default 1,000, or 250 for each number sampled if that is more
chains: 4
probability: 0.95 # the probability of the reported intervals
method: auto # or grid, fourier, free, exact; this changes the time taken, and no draw
max_inducing: null # the most inducing points that a step may use; by default the solver's own limit
likelihood: auto # for a process: periodic or window
tolerance: null # for a process: the error allowed in each pattern's log-likelihood; by default as for a fit
undecided: raise # stop if the bounds cannot decide a step; warn lets the middle of the bounds decide
progress: null # by default, a progress bar is shown on a terminal only
seed: 0
memory_limit_gb: 4 # a step that needs more memory is refused
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f} # the folder for the results
resume: false # true continues from the checkpoints in output_dir, up to steps
overwrite: false # true moves earlier results in output_dir to a subfolder, previous-N

hydra:
  help:
    app_name: torchdpp posterior
    header: |
      Find how well the data determine a model's parameters, by drawing them from their posterior with MCMC.
      It prints means and intervals, and writes draws.csv, posterior.json and posterior.png.
      It needs the posterior extra (ArviZ). With no keys, it runs on example data.

      With your own prior for one parameter, and wide default priors for the others:
        torchdpp posterior data.path=trees.csv 'data.window=[[0,56],[0,38]]' prior.lengthscale=uniform:0.5:4
      For a stationary model:
        torchdpp posterior data.path=trees.csv process=gaussian

      A prior is one of uniform:LOW:HIGH, loguniform:LOW:HIGH, normal:LOC:SCALE, lognormal:LOC:SCALE (of the
      logarithm), halfnormal:SCALE, halfcauchy:SCALE, exponential:RATE and gamma:CONCENTRATION:RATE.
      To hold a parameter fixed, give it a value, as in kernel.lengthscale=2.
    footer: For flags such as --multirun and --cfg job, see --hydra-help.
    # Hydra's own template would list every command's groups.
    template: |
      ${hydra.help.header}
      Main keys, as key=value
        data.path         A table with a row for each point; with data=subsets, a file of baskets
        data.window       The region that was searched for points: [[lower,upper],...], or a file with a polygon
        data.realization  A column that splits the points into patterns, such as plots, which share one model
        data.group        A column that splits the data into groups, each with its own model
        prior.NAME        The prior of a parameter; auto is a wide one at the data's scale
        steps             How many draws to keep from each chain
        chains            How many chains to run
        output_dir        The folder for the results; resume=true continues there, overwrite=true starts anew

      Groups, as group=option
        data: points, subsets
        kernel: gaussian, matern, rational_quadratic
        measure: counting, gaussian, trend, uniform
        process: bessel, cauchy, circular, gaussian, generalized_gamma, matern, power_exponential

      All keys, with their present values (docs/commands.md explains each)

      $CONFIG
      ${hydra.help.footer}
