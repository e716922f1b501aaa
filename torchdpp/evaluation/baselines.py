"""Independent items: the model that a DPP on subsets must beat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq, minimize_scalar
from scipy.special import betaln, logit, xlog1py, xlogy
from torch import Tensor

from torchdpp.aliases import Baskets
from torchdpp.errors import InputError
from torchdpp.measures.counting import CountingMeasure
from torchdpp.numerics.devices import cpu_entry
from torchdpp.numerics.inputs import whole_number


class IndependentItems(NamedTuple):
    """How well independent items predict baskets. Each score is the mean log-likelihood of a basket.

    Attributes:
        train: The score on the training baskets.
        held_out: The score on the held-out baskets, or None if there are none.
        smoothed: Whether the items' frequencies were smoothed, because the plain ones rule out a held-out basket.
        never_empty: The held-out score of independent items that know that no basket is empty. Compare a
            `never_empty` model with this one, since a model gains that much without learning anything about pairs.
            It is None if a basket is empty, if none is held out, or if the frequencies add up to at most one item.

    Examples:
        >>> scores = td.evaluation.independent_items([[0], [1], [0, 1]], [[0, 1]], items=2)
        >>> round(scores.held_out, 3), round(scores.never_empty, 3)  # log 4/9, and log 1/3
        (-0.811, -1.099)
    """

    train: float
    held_out: float | None
    smoothed: bool
    never_empty: float | None = None


@cpu_entry
def independent_items(train: Baskets, held_out: Baskets, items: int) -> IndependentItems:
    """Score the simplest model of baskets, in which the items ignore each other.

    Each item is in a basket with its frequency in the training baskets. If that gives a held-out basket probability
    zero, the frequencies are smoothed by the beta prior that best explains the counts. A fitted model is worth having
    if `model.log_prob(held_out).lower.mean()` is higher than this score.

    Args:
        train: The baskets to take the frequencies from. Each is a list or a tensor of item indices, not ids.
        held_out: The baskets to score, in the same form. The list may be empty.
        items: The number of items.

    Returns:
        The mean log-likelihoods of a training basket and of a held-out one.

    Raises:
        InputError: There is no training basket, or a basket has an index that is out of range or comes twice.

    Examples:
        >>> train = [[0, 1], [0], [1], []]  # each item is in half the baskets
        >>> round(td.evaluation.independent_items(train, [[0, 1]], items=2).held_out, 3)  # log 1/4
        -1.386
    """
    items = whole_number(items, "items")
    measure = CountingMeasure(torch.zeros(items, 1, dtype=torch.float64))
    train, held_out = measure.check(train, "training basket"), measure.check(held_out, "held-out basket")
    if not train:
        raise InputError("there must be at least one training basket")
    counts = _counts(train, items)
    chances = counts / len(train)
    if not held_out:
        return IndependentItems(_mean_log_likelihood(chances, counts, len(train)), None, False)
    later = _counts(held_out, items)
    if smoothed := not np.isfinite(_mean_log_likelihood(chances, later, len(held_out))):
        chances = _shrunk(counts, len(train))
    scores = _mean_log_likelihood(chances, counts, len(train)), _mean_log_likelihood(chances, later, len(held_out))
    filled = all(map(len, train)) and all(map(len, held_out))
    return IndependentItems(*scores, smoothed, _never_empty(chances, later, len(held_out)) if filled else None)


def scores_to_beat(
    fitted: list[Tensor], tuning: Sequence[Tensor], held_out: Sequence[Tensor], items: int, never_empty: bool
) -> tuple[float | None, float | None]:
    """The mean log-likelihoods of independent items that know what a model knew, on its own baskets and held-out ones.

    None where there are no such baskets, or under ``never_empty`` if each has a single item.
    """
    own, later = independent_items(fitted, fitted, items), independent_items([*fitted, *tuning], held_out, items)
    return (own.never_empty, later.never_empty) if never_empty else (own.train, later.held_out)


def gain_error(
    scores: Tensor, train: list[Tensor], held_out: list[Tensor], items: int, never_empty: bool
) -> float | None:
    """The standard error of the mean by which a model's ``scores`` of held-out baskets exceed independent items'."""
    if len(held_out) < 2:
        return None
    counts = _counts(train, items)
    chances = _shrunk(counts, len(train)) if independent_items(train, held_out, items).smoothed else counts / len(train)
    if never_empty:
        chances = chances * (filled_share(chances) or 1.0)
    # Up to a constant. An item of infinite odds is in all the baskets, or in none.
    log_odds = np.nan_to_num(logit(chances), posinf=0, neginf=0)
    gains = scores.cpu().numpy() - [log_odds[basket.cpu().numpy()].sum() for basket in held_out]
    return float(gains.std(ddof=1)) / len(gains) ** 0.5 if np.isfinite(gains).all() else None


def _counts(baskets: list[Tensor], items: int) -> np.ndarray:
    return torch.cat(baskets).bincount(minlength=items).cpu().numpy()


def filled_share(frequencies: np.ndarray) -> float | None:
    """The probability s of a basket with an item, under independent items that have these frequencies in such baskets.

    Their chances are then the frequencies times s. None if baskets have a single item, which is the limit s → 0.
    """
    values, times = np.unique(frequencies, return_counts=True)

    def excess(share: float) -> float:
        return -float(np.expm1(xlog1py(times, -share * values).sum())) / share - 1

    return None if excess(1e-9) <= 0 else float(brentq(excess, 1e-9, 1))


def _never_empty(frequencies: np.ndarray, counts: np.ndarray, baskets: int) -> float | None:
    if (share := filled_share(frequencies)) is None:
        return None
    return _mean_log_likelihood(share * frequencies, counts, baskets) - float(np.log(share))


def _mean_log_likelihood(chances: np.ndarray, counts: np.ndarray, baskets: int) -> float:
    return float((xlogy(counts, chances) + xlog1py(baskets - counts, -chances)).sum()) / baskets


def _shrunk(counts: np.ndarray, baskets: int) -> np.ndarray:
    """Posterior means under the beta prior that best explains the counts.

    A fixed pseudo-count would put most of a large catalog's mass on unseen items, and be too easy to beat.
    """
    values, times = np.unique(counts, return_counts=True)
    mean = (counts.sum() + 0.5) / (baskets * len(counts) + 1)

    def loss(log_strength: float) -> float:
        a, b = mean * np.exp(log_strength), (1 - mean) * np.exp(log_strength)
        return -float(times @ (betaln(a + values, b + baskets - values) - betaln(a, b)))

    strength = np.exp(minimize_scalar(loss, bounds=(0, np.log(1e4 / mean)), method="bounded").x)
    return (counts + mean * strength) / (baskets + strength)
