"""Realizations as Lightning data."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Sampler

from torchdpp.errors import InputError
from torchdpp.numerics.inputs import as_tensor, whole_number
from torchdpp.training.lightning import LightningDataModule


class RealizationDataModule(LightningDataModule):
    """Batches of realizations, each batch a list, since their sizes differ.

    Args:
        realizations: Point patterns (n, d), or lists of item indices.
        validation: More of them, which are scored but not trained on.
        batch_size: Realizations to a step, shuffled each epoch. By default all at once, as L-BFGS needs.
        seed: With the epoch, it fixes the order.
    """

    def __init__(
        self, realizations: Any, validation: Any = None, *, batch_size: int | None = None, seed: int = 0
    ) -> None:
        super().__init__()
        self.realizations = _as_list(realizations, "realization")
        self.validation = [] if validation is None else _as_list(validation, "validation realization")
        if not self.realizations:
            raise InputError("there are no realizations to train on")
        self.batch_size = None if batch_size is None else whole_number(batch_size, "batch_size")
        self.seed = whole_number(seed, "seed", minimum=0)
        # Epochs that earlier trainers of the same fit have run.
        self._epochs_before = 0

    def train_dataloader(self) -> DataLoader[Any]:
        shuffled = self.batch_size is not None and self.batch_size < len(self.realizations)
        order = _EpochOrder(len(self.realizations), self.seed, self._epochs_before) if shuffled else None
        return self._loader(self.realizations, order)

    def val_dataloader(self) -> Any:
        return self._loader(self.validation, None) if self.validation else []

    def _loader(self, items: Any, order: Sampler[int] | None) -> DataLoader[Any]:
        # Without a generator of its own, a loader advances the global one.
        return DataLoader(
            items, self.batch_size or len(items), sampler=order, collate_fn=list, generator=torch.Generator()
        )


class _EpochOrder(Sampler[int]):
    """A permutation that depends on the seed and the epoch alone, so that a resumed run repeats it."""

    def __init__(self, size: int, seed: int, first_epoch: int) -> None:
        self.size, self.seed, self.first_epoch, self.epoch = size, seed, first_epoch, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[int]:
        generator = np.random.default_rng([self.seed, self.first_epoch + self.epoch])
        return iter(generator.permutation(self.size).tolist())


def _as_list(realizations: Any, name: str) -> list[Tensor]:
    if not isinstance(realizations, Iterable) or isinstance(realizations, str | Mapping):
        raise InputError(f"{name}s must be a list with one entry each, not {type(realizations).__name__}")
    return [as_tensor(item, f"{name} {index}") for index, item in enumerate(realizations)]
