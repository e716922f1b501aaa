name: cma # needs the cma extra
schedule: joint # or alternating, between the parameters and free inducing points
learning_rate: 0.3 # the first generation's standard deviation, in log-parameters and lengthscales
