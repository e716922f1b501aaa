"""Layers and losses over padded batches of embeddings."""

from torchdpp.nn.layer import DPPLayer
from torchdpp.nn.loss import DiversityLoss

__all__ = ["DPPLayer", "DiversityLoss"]
