defaults:
  - study
  - _self_
  - override hydra/job_logging: none

data: [digits, imbalanced]
batches: [shuffled, stratified, projection, fixed_size, l_ensemble, fixed_size_unweighted, balanced]
seeds: 8
rare_share: 0.08 # of the digits 5 to 9, in the imbalanced cut
batch_size: 32
hidden: 32
learning_rate: 0.3 # of plain SGD
epochs: 12
variance_every: 4 # epochs
variance_batches: 200
figure: null # a path to copy the picture to, such as docs/images/study-minibatches.png
