name: lbfgs
schedule: joint # or alternating, which updates the parameters and free inducing points in turn
learning_rate: 1.0
