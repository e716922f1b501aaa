_target_: gpytorch.kernels.RQKernel
anisotropic: false
lengthscale: null
alpha: null
