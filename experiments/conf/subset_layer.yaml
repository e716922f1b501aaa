defaults:
  - study
  - _self_
  - override hydra/job_logging: none

tasks: [one_of_each, all_of_them]
seeds: 5
set_sizes: [6, 16] # the fewest and the most images in a set
training_sets: 6400
held_out_sets: 500 # for validation, and as many for the test
hidden: 64 # of the DPP's network; the baseline's is widened to as many parameters
embedding: 24
batch_size: 64
epochs: 6
learning_rate: 0.01
