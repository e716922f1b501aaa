_target_: gpytorch.kernels.MaternKernel
nu: 2.5 # the smoothness: 2.5, 1.5 or 0.5
anisotropic: false # true gives each axis its own lengthscale
lengthscale: null # the distance over which repulsion fades; a value holds it fixed
