_target_: gpytorch.kernels.MaternKernel
nu: 2.5 # or 1.5, or 0.5
anisotropic: false
lengthscale: null
