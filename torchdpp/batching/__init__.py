"""Minibatches drawn from a DPP: the batch sampler, its loader and its Lightning callback."""
