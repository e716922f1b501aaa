"""Many subsets, checked and laid out together, so that no step of training loops over them in Python."""

import operator
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.measures.ids import ItemIds
from torchdpp.numerics.compat import tensor_version


class BySize(NamedTuple):
    """The subsets by size.

    Attributes:
        items: All their items, the smallest subset's first.
        shapes: How many subsets there are of each size, with that size.
        places: Where each subset stands in that order.
    """

    items: Tensor
    shapes: list[tuple[int, int]]
    places: Tensor


class CheckedSubsets(list[Tensor]):
    """Index tensors that are known to be subsets of ``count`` items."""

    def __init__(self, flat: Tensor, sizes: Sequence[int], count: int) -> None:
        # Tensors made in inference mode keep no version, and could not index anything that has a gradient.
        with torch.inference_mode(False):
            self._flat = flat.clone()
            super().__init__(self._flat.split(list(sizes)) if len(sizes) else [])
            lengths = torch.tensor(sizes, dtype=torch.long, device=flat.device)
            kinds, members = lengths.unique(return_counts=True)
            self.by_size = BySize(
                self._flat[lengths.repeat_interleave(lengths).argsort(stable=True)],
                list(zip(members.tolist(), kinds.tolist(), strict=True)),
                lengths.argsort(stable=True).argsort(),
            )
        self._members, self._state = tuple(self), (count, flat.device, tensor_version(self._flat))

    def still_hold(self, count: int, device: torch.device) -> bool:
        """Whether neither the list nor its tensors have changed since the check."""
        same = len(self) == len(self._members) and all(map(operator.is_, self, self._members))
        return same and self._state == (count, device, tensor_version(self._flat))

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickling a view repeats all that it is a view of.
        count, device, _ = self._state
        if self.still_hold(count, device):
            return CheckedSubsets, (self._flat, list(map(len, self)), count)
        return list, (detached(self),)


# Pickles name the class so.
Subsets = CheckedSubsets


def detached(realizations: list[Tensor]) -> list[Tensor]:
    """A plain list for a user to keep, save or pickle, in which no subset is a view of all the others."""
    if not isinstance(realizations, CheckedSubsets):
        return realizations
    return [member.clone() if isinstance(member, Tensor) else member for member in realizations]


def flattened(subsets: Sequence[Any], ids: ItemIds | None) -> Tensor | None:
    """All items of subsets of one usual kind: long tensors, lists of ints, or lists of ids. Otherwise None."""
    if not subsets:
        return torch.empty(0, dtype=torch.long)
    if all(isinstance(item, Tensor) and item.dtype == torch.long and item.ndim == 1 for item in subsets):
        return torch.cat(list(subsets)) if len({item.device for item in subsets}) == 1 else None
    if not all(type(item) in (list, tuple) for item in subsets):
        return None
    items = list(chain.from_iterable(subsets))
    kinds = set(map(type, items))
    if kinds == {str} and ids is not None:
        items = [ids.positions.get(name, -1) for name in items]
    elif kinds - {int} or (items and not 0 <= min(items) <= max(items) < 2**62):
        return None
    return torch.from_numpy(np.array(items, dtype=np.int64))


def are_subsets(flat: Tensor, sizes: Sequence[int], count: int) -> bool:
    """Whether every index is in range, and none comes twice in a subset."""
    if not len(flat):
        return True
    if flat.min() < 0 or flat.max() >= count:
        return False
    owners = torch.repeat_interleave(torch.tensor(sizes, device=flat.device))
    return bool((owners * count + flat).sort().values.diff().all())
