name: lbfgs
schedule: joint # or alternating, between the parameters and free inducing points
learning_rate: 1.0
