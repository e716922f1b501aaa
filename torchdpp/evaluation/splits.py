"""Splitting realizations into those to fit and those to score."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.inputs import whole_number

_Realization = TypeVar("_Realization")


def holdout(realizations: Iterable[_Realization], every: int = 5) -> tuple[list[_Realization], list[_Realization]]:
    """Split data into a part to train on and a part to judge the model by. Nothing is random.

    The split is the one that `data.holdout_every` makes on the command line.

    Args:
        realizations: Patterns or baskets. There must be at least `every` of them.
        every: With 5, the 5th, the 10th and so on are held out. It must be at least 2.

    Returns:
        Two lists, each in the original order: the realizations to train on, and those held out.

    Raises:
        InputError: `every` is below 2, or above the number of realizations.

    Examples:
        >>> td.evaluation.holdout([[0], [1], [0, 1], [2]], every=2)
        ([[0], [0, 1]], [[1], [2]])
    """
    train, every = list(realizations), whole_number(every, "every", minimum=2)
    if every > len(train):
        raise InputError(f"every={every} needs that many realizations, and there are {len(train)}")
    held_out = train[every - 1 :: every]
    del train[every - 1 :: every]
    return train, held_out


def with_seen_items(train: Sequence[Tensor], held_out: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """The held-out baskets whose items are all in some training basket, and the items that rule out the others.

    A model with parameters for each item tends to give an unseen one probability zero, and its baskets with it.
    """
    items = torch.cat([train[0][:0], *held_out])
    is_new = ~torch.isin(items, torch.cat(list(train)))
    owners = torch.repeat_interleave(torch.tensor([len(basket) for basket in held_out], dtype=torch.int64))
    left_out = set(owners[is_new].tolist())
    return [basket for index, basket in enumerate(held_out) if index not in left_out], items[is_new]
