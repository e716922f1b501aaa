_target_: gpytorch.kernels.RBFKernel
anisotropic: false # a lengthscale for each axis
lengthscale: null
