"""From raw scores and a diversity between 0 and 1 to log-qualities."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.compiled import compiled
from torchdpp.selection.lists import NO_ITEM

# Beyond this, diversity is lost in the scores' rounding, and gains would only overflow.
_HEAVIEST = 1e30


def score_weight(log_quality: Any, query: Any, scores: Any, diversity: Any) -> float | None:
    """The factor on standardized scores: infinite for the plain ranking, and None if there are no scores."""
    if (log_quality is None) + (query is None) + (scores is None) < 2:
        kinds = {"log_quality": log_quality, "query": query, "scores": scores}
        named = [name for name, value in kinds.items() if value is not None]
        raise InputError(f"{' and '.join(named)} each say how relevant the items are; give only one")
    if query is None and scores is None:
        if diversity is not None:
            raise InputError("diversity weighs query= or scores=; give one of them, or leave diversity out")
        return None
    return 0.5 if diversity is None else _weight_of(diversity)


def _weight_of(diversity: Any) -> float:
    """Each pick then maximizes (1 − diversity) · its standardized score + diversity · log of its residual."""
    if isinstance(diversity, Tensor) and diversity.numel() == 1:
        diversity = diversity.item()
    if isinstance(diversity, bool) or not (isinstance(diversity, float | numbers.Real) and 0 <= float(diversity) <= 1):
        raise InputError(f"diversity must be a number from 0 to 1, not {diversity!r}")
    share = float(diversity)
    return min((1 - share) / (2 * share), _HEAVIEST) if share else math.inf


@compiled
def standardize(scores: np.ndarray, deviation: float) -> None:
    """Give each list of float64 scores (B, N) a mean of 0 and this standard deviation, in place.

    −inf stays, and does not count. Equal scores become 0. On a short list NumPy would take as long as the selection.
    """
    for row in scores:
        # In units of the largest, so that no square overflows.
        peak, count, total, squares = 5e-324, 0, 0.0, 0.0
        for item in range(len(row)):
            if row[item] > -np.inf:
                peak, count = max(peak, abs(row[item])), count + 1
        for item in range(len(row)):
            row[item] /= peak
            total += row[item] if row[item] > -np.inf else 0.0
        mean = total / max(count, 1)
        for item in range(len(row)):
            row[item] -= mean
            squares += row[item] ** 2 if row[item] > -np.inf else 0.0
        factor = deviation * math.sqrt(count / squares) if squares else 0.0
        for item in range(len(row)):
            row[item] = row[item] * factor if row[item] > -np.inf else -np.inf


def ranking(scores: Tensor, free: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The k free items of the highest scores (B, N), and those scores. Ties go to the lower index."""
    order = scores.argsort(dim=1, descending=True, stable=True)
    order = order.gather(1, (~free).gather(1, order).byte().argsort(dim=1, stable=True))[:, :k]
    lacking, padding = ~free.gather(1, order), (0, k - order.shape[1])
    picks = torch.nn.functional.pad(order.masked_fill(lacking, NO_ITEM), padding, value=NO_ITEM)
    best = scores.gather(1, order).masked_fill(lacking, -math.inf)
    return picks, torch.nn.functional.pad(best, padding, value=-math.inf)
