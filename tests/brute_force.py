"""Greedy selection from its definition, with a determinant for every candidate. Shares no code with the package."""

import numpy as np


def cosine_kernel(features, log_quality=None):
    features = np.asarray(features)
    features = features.astype(np.result_type(features, np.float64))
    rows = features / np.linalg.norm(features, axis=1, keepdims=True)
    if log_quality is not None:
        rows = rows * np.exp(np.asarray(log_quality, dtype=float))[:, None]
    return rows @ rows.conj().T


def greedy(L, k, given=(), allowed=None, window=None, rank=None):
    """Picks and gains. Once ``rank`` picks count, an item is judged against its closest pick alone."""
    L, order, gains = np.asarray(L), list(given), []

    def gain(item, others):
        both = [*others, item]
        return np.linalg.slogdet(L[np.ix_(both, both)])[1] - np.linalg.slogdet(L[np.ix_(others, others)])[1]

    for _ in range(k):
        recent = order[-window:] if window else order
        spent = rank is not None and len(recent) >= rank
        items = [item for item in range(len(L)) if item not in order and (allowed is None or allowed[item])]
        values = [min(gain(item, [other]) for other in recent) if spent else gain(item, recent) for item in items]
        best = next(at for at, value in enumerate(values) if value >= max(values) - 1e-11)
        order.append(items[best])
        gains.append(-np.inf if spent else values[best])
    return order[len(given) :], np.array(gains)
