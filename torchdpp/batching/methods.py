"""Batches from a low-rank DPP, by any of the exact samplers."""

from typing import Any

import numpy as np
import torch

from torchdpp.numerics.memory import require_memory
from torchdpp.sampling.sequential import LowRankSequentialSampler
from torchdpp.sampling.spectral import RejectionSampler, SpectralSampler
from torchdpp.sampling.thinning import LowRankThinning


def require_room(items: int, rank: int, method: str) -> None:
    """Refuse before the eigenvectors are made. Thinning also holds two factors, and a row for each candidate."""
    copies = {"thinning": 5.0, "sequential": 2.0, "spectral": 2.0}.get(method, 2.2)
    require_memory(copies * items * rank + 4 * rank**2, f"a kernel of rank {rank:,} on {items:,} items")


class Draws:
    """Non-empty draws from the DPP whose K has these eigenvectors (N, r) and eigenvalues (r,), at ``size`` if given.

    Checkpoints resume by seeded batches, so a method's sampler is fixed here for good. ``finite.samplers`` is free
    to choose by predicted time, and would find the eigenvectors anew.
    """

    def __init__(self, vectors: np.ndarray, eigenvalues: np.ndarray, size: int | None, method: str) -> None:
        basis, probabilities = torch.from_numpy(vectors), torch.from_numpy(eigenvalues)
        self.size = size
        self.sampler: Any
        if method == "thinning":
            self.sampler = LowRankThinning(basis * probabilities.sqrt())
        elif method == "sequential":
            self.sampler = LowRankSequentialSampler(basis * probabilities.sqrt())
        else:
            self.sampler = (SpectralSampler if method == "spectral" else RejectionSampler)(basis, probabilities, size)

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        while True:
            # Thinning and the sequential sampler cannot aim at a size.
            batch = self.sampler.draw(rng)
            if len(batch) and self.size in (None, len(batch)):
                return batch
