_target_: gpytorch.kernels.RQKernel
anisotropic: false # true gives each axis its own lengthscale
lengthscale: null # the distance over which repulsion fades; a value holds it fixed
alpha: null # the smaller it is, the heavier the tail; a value holds it fixed
