"""The designs that favor unusual items: the k-DPP and the L-ensemble of a Gaussian kernel.

L = Φ Φᵀ, where Φ holds random Fourier features in rows of unit length. So its rank does not depend on the number of
features, a row of zeros is a point like any other, and a batch costs the same at any N.
"""

import numpy as np
import torch

from torchdpp.batching.methods import Draws
from torchdpp.finite.spectrum import Spectrum

_LEAST_RANK = 128
_CHUNK_ROWS = 4096
# The lengthscale, in distances between neighbors in a shuffled batch.
_REACH = 4.0
# Each item's own part of its row. It fills a batch from duplicates when there are too few distinct items.
_OWN_PART = 0.01


class Ensemble:
    """Batches of exactly ``size`` items if ``fixed``, and otherwise non-empty batches of that mean size."""

    def __init__(self, points: np.ndarray, codes: np.ndarray, size: int, fixed: bool, method: str) -> None:
        vectors, values = _eigenvectors(fourier_features(points, codes, size))
        # The only non-empty batches with a mean size of 1 are those of size 1.
        fixed = fixed or size == 1
        spectrum = Spectrum(torch.from_numpy(values), torch.ones(len(values), dtype=torch.float64, device="cpu"))
        if fixed:
            probabilities = spectrum.probabilities(spectrum.scale_near(size)).numpy()
            # An eigenvector is chosen as often as an item would be under a diagonal L.
            chosen = spectrum.inclusion(size, spectrum.off.diag(), dual=False).numpy()
        else:
            probabilities, chosen = _at_mean_size(values, size)
        self.inclusion = np.einsum("ij,ij,j->i", vectors, vectors, chosen).clip(max=1)
        self._draws = Draws(vectors, probabilities, size if fixed else None, method)

    def draw(self, key: tuple[int, int], index: int, rng: np.random.Generator) -> np.ndarray:
        """An independent batch, from the batch's own stream."""
        return self._draws(rng)


def fourier_features(points: np.ndarray, codes: np.ndarray, size: int) -> np.ndarray:
    """Φ. Each class has phases of its own, so items of different classes are close to orthogonal."""
    rng, rank = np.random.default_rng(0), kernel_rank(size)
    frequencies = (rng.standard_normal((points.shape[1], rank)) / _lengthscale(points, size, rng)).astype(np.float32)
    phases, turns = rng.random((2, rank))
    columns, signs = rng.permutation(len(points)) % rank, rng.choice([-_OWN_PART, _OWN_PART], len(points))
    features = np.empty((len(points), rank))
    for start in range(0, len(points), _CHUNK_ROWS):
        part = slice(start, start + _CHUNK_ROWS)
        classes, which = np.unique(codes[part], return_inverse=True)
        shifts = (2 * np.pi * ((phases + classes[:, None] * turns) % 1)).astype(np.float32)
        rows = features[part]
        rows[:] = np.cos(points[part] @ frequencies + shifts[which])
        rows[np.arange(len(rows)), columns[part]] += signs[part] * np.sqrt(rank / 2)
        rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
    return features


def kernel_rank(size: int) -> int:
    """Well above the size, or every batch would need nearly every eigenvector."""
    return max(2 * size, _LEAST_RANK)


def _lengthscale(points: np.ndarray, size: int, rng: np.random.Generator) -> float:
    """From the median distance to the nearest distinct item of a shuffled batch, so that it suits any dimension."""
    nearest = []
    for item in rng.integers(len(points), size=256):
        distances = np.linalg.norm(points[rng.integers(len(points), size=size)] - points[item], axis=1)
        # The points' typical spread is 1. Anything nearer than this is a duplicate, up to rounding.
        if len(distances := distances[distances > 1e-6]):
            nearest.append(distances.min())
    return _REACH * float(np.median(nearest)) if nearest else 1.0


def _eigenvectors(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of Φ Φᵀ and their eigenvalues, leaving out what is only rounding. Φ is overwritten to save memory."""
    values, rotation = np.linalg.eigh(features.T @ features)
    kept = values > 1e-13 * values[-1]
    whitener = rotation[:, kept] / np.sqrt(values[kept])
    vectors = features if kept.all() else np.empty((len(features), kept.sum()))
    for start in range(0, len(features), _CHUNK_ROWS):
        vectors[start : start + _CHUNK_ROWS] = features[start : start + _CHUNK_ROWS] @ whitener
    return vectors, values[kept]


def _at_mean_size(values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """K's eigenvalues when non-empty draws have this mean size, and each eigenvector's chance in such a draw."""
    low, high = -np.log(values.max()) - 40, -np.log(values.min()) + 40
    for _ in range(64):
        middle = (low + high) / 2
        odds = values * np.exp(middle)
        probabilities = odds / (1 + odds)
        chosen = probabilities / -np.expm1(-np.log1p(odds).sum())
        low, high = (middle, high) if chosen.sum() < size else (low, middle)
    return probabilities, chosen
