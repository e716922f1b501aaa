_target_: gpytorch.kernels.RBFKernel
anisotropic: false # true gives each axis its own lengthscale
lengthscale: null # the distance over which repulsion fades; a value holds it fixed
