"""Bayesian inference: draw a model's parameters from their exact posterior."""

from torchdpp.mcmc.checkpoint import load
from torchdpp.mcmc.default_priors import default_priors
from torchdpp.mcmc.posterior import Posterior
from torchdpp.mcmc.sampler import sample

__all__ = ["Posterior", "default_priors", "load", "sample"]
