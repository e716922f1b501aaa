name: adam
schedule: joint # or alternating, which updates the parameters and free inducing points in turn
learning_rate: 0.05
batch_size: null # patterns or baskets in each step; by default all
