"""A flat batch of lists to pick from, as both loops see it.

Every kernel is split as Lᵢⱼ = exp(weightᵢ) · Cᵢⱼ · exp(weightⱼ), where C has a unit diagonal. An item's residual is
the share of it, from 0 to 1, that earlier picks leave unexplained, and its key is weight + ½ log residual: half its
gain. So the kernel's scale is only ever added, and nothing overflows or meets an absolute threshold.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Keys this close are tied, and the lower index wins. Otherwise rounding would decide between equals.
TIE = 5e-13
NO_ITEM = -1
# An item whose 1 − cos² with a pick is at most this is its duplicate, however precise the features.
LEAST_APART = 2.0**-44


class Lists(NamedTuple):
    """B lists of N items.

    Attributes:
        members: Whose features or kernel each list uses, (B,). Lists may share them.
        weights: ½ log Lᵢᵢ, (B, N).
        quality: What orders the items whose weight is −inf, (B, N).
        free: The items that may be picked, (B, N).
        noise: The residual at or below which an item counts as explained, (B, N).
        history: The items chosen before, oldest first, (B, H). Shorter rows start with ``NO_ITEM``.
    """

    members: Tensor
    weights: Tensor
    quality: Tensor
    free: Tensor
    noise: Tensor
    history: Tensor

    def some(self, which: Tensor | slice) -> "Lists":
        return Lists(*(field[which] for field in self))

    def after(self, picks: Tensor) -> "Lists":
        """With these picks (B, n) in the history. ``NO_ITEM`` may stand anywhere among them."""
        history = torch.cat([self.history, picks], dim=1)
        history = history.gather(1, (history != NO_ITEM).byte().argsort(dim=1, stable=True))
        return self._replace(free=self.free & ~marked(picks, self.free.shape[1]), history=history)


def marked(indices: Tensor, items: int) -> Tensor:
    """The masks (B, N) of rows of indices (B, n), without ``NO_ITEM``."""
    masks = torch.zeros(len(indices), items + 1, dtype=torch.bool, device=indices.device)
    return masks.scatter_(1, indices + 1, True)[:, 1:]
