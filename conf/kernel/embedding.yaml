name: embedding # for baskets: a small network embeds the features, and the base kernel compares the embeddings
hidden: [16] # the widths of its hidden layers
dim: 2 # the length of an embedding
activation: tanh # or relu, gelu, silu
base:
  _target_: gpytorch.kernels.RBFKernel
  anisotropic: false
  lengthscale: null
