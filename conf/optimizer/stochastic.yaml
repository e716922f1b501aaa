name: stochastic # for baskets over many items: each step sees only some baskets and some items
schedule: joint
learning_rate: 0.05
batch_size: 128 # baskets in each step
item_batch_size: 1024 # items in each step
