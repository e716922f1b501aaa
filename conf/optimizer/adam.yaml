name: adam
schedule: joint # or alternating, between the parameters and free inducing points
learning_rate: 0.05
batch_size: null # all patterns at once
