name: stochastic # for subsets: Adam and natural gradients, on minibatches of both baskets and items
schedule: joint
learning_rate: 0.05
batch_size: 128
item_batch_size: 1024
