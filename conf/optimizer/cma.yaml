name: cma # CMA-ES, which uses no gradients; it needs the cma extra
schedule: joint # or alternating, which updates the parameters and free inducing points in turn
learning_rate: 0.3 # the first generation's standard deviation, in log-parameters and lengthscales
