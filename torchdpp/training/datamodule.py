"""Realizations as Lightning data."""

import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Sampler

from torchdpp.aliases import Baskets, Patterns
from torchdpp.errors import InputError
from torchdpp.measures.base import Measure
from torchdpp.measures.ids import holds_text
from torchdpp.measures.subsets import CheckedSubsets
from torchdpp.numerics.devices import CPU
from torchdpp.numerics.inputs import as_tensor, whole_number
from torchdpp.training.lightning import LightningDataModule


class RealizationDataModule(LightningDataModule):
    """Point patterns or subsets as Lightning data, for a `DPPModule`.

    Each batch is a list, since realizations differ in size. Under DDP, give every process all the realizations. Each
    batch is dealt out among the processes, with no realization repeated. If the likelihood is estimated, each
    pattern's points are dealt out instead.

    Args:
        realizations: A list of point patterns, each of shape (n, d), or of subsets, each a list of item indices or ids.
        validation: Further realizations, which are scored but not trained on.
        batch_size: The realizations in a step, over all processes. They are shuffled at each epoch. None takes all at
            once, as L-BFGS and CMA-ES need.
        seed: Together with the epoch, it fixes the order.

    Raises:
        InputError: There are no realizations, or they are not a list.

    Examples:
        >>> data = td.training.RealizationDataModule([[0, 1], [2], [], [1, 2], [0]], batch_size=2)
        >>> [len(batch) for batch in data.train_dataloader()]
        [2, 2, 1]
    """

    def __init__(
        self,
        realizations: Patterns | Baskets,
        validation: Patterns | Baskets | None = None,
        *,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.realizations = _as_list(realizations, "realization")
        self.validation = [] if validation is None else _as_list(validation, "validation realization")
        if not self.realizations:
            raise InputError("there are no realizations to train on")
        self.batch_size = None if batch_size is None else whole_number(batch_size, "batch_size")
        self.seed = whole_number(seed, "seed", minimum=0)

    def train_dataloader(self) -> Any:
        shuffled = self.batch_size is not None and self.batch_size < len(self.realizations)
        order = _EpochOrder(len(self.realizations), self.seed) if shuffled else None
        return self._loader(self.realizations, order)

    def val_dataloader(self) -> Any:
        return self._loader(self.validation, None) if self.validation else []

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """The measure's check moves realizations, and faster than a walk over them would."""
        return batch

    def _loader(self, items: Any, order: "_EpochOrder | None") -> Any:
        if self.trainer is not None and self.trainer.world_size > 1:
            return Batches(items, self.batch_size, order, self._share())
        # Options such as ``overfit_batches`` need a DataLoader. Without a generator, it advances the global one.
        collate: Any = Batch if order else _Recurring()
        size = self.batch_size or len(items)
        return _Loader(items, size, sampler=order, collate_fn=collate, generator=torch.Generator())

    def _batch_count(self) -> int:
        return -(-len(self.realizations) // (self.batch_size or len(self.realizations)))

    def _share(self) -> slice:
        trainer = self.trainer
        return slice(None) if trainer is None else slice(trainer.global_rank, None, trainer.world_size)


class _Loader(DataLoader[Any]):
    def __iter__(self) -> Any:
        # Its generator is the CPU's, and the seed that it draws would be made on the default device.
        with CPU:
            return super().__iter__()


class Batch(list[Tensor]):
    """Realizations that come back at every epoch, and so are worth checking only once.

    Attributes:
        whole: If this is one process's share of a batch, all of that batch.
    """

    whole: "Batch | None" = None
    _checked: tuple[Measure, Any, list[Tensor]] | None = None

    def checked_by(self, measure: Measure) -> list[Tensor]:
        device = measure.center.device
        if self._checked is None or self._checked[:2] != (measure, device):
            self._checked = measure, device, measure.check(self)
        return self._checked[2]


class _Recurring:
    """Collates realizations that it has seen together into the same batch as then."""

    def __init__(self) -> None:
        self._seen: dict[int, Batch] = {}

    def __call__(self, members: list[Tensor]) -> Batch:
        batch = self._seen.get(id(members[0]))
        if batch is None or len(batch) != len(members) or not all(map(operator.is_, batch, members)):
            batch = self._seen[id(members[0])] = Batch(members)
        return batch


class Batches:
    """This process's share of each batch, which may be empty.

    It is not a ``DataLoader``, which Lightning would give a sampler that pads the shares with repeats.
    """

    batch_sampler = None

    def __init__(
        self,
        dataset: list[Tensor],
        batch_size: int | None,
        sampler: "_EpochOrder | None" = None,
        share: slice = slice(None),
    ) -> None:
        self.dataset, self.batch_size, self.sampler, self._share = dataset, batch_size or len(dataset), sampler, share
        self._starts = range(0, len(dataset), self.batch_size)
        self.fixed = [] if sampler else [self._dealt(dataset[at : at + self.batch_size]) for at in self._starts]

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[list[Tensor]]:
        if self.sampler is None:
            yield from self.fixed
            return
        # Not before the first batch is asked for: a trainer that resumes sets the epoch after it calls iter.
        order = list(self.sampler)
        for at in self._starts:
            yield self._dealt([self.dataset[index] for index in order[at : at + self.batch_size]])

    def _dealt(self, members: list[Tensor]) -> Batch:
        share = Batch(members[self._share])
        share.whole = Batch(members)
        return share


class _EpochOrder(Sampler[int]):
    """A permutation that depends on the seed and the epoch alone, so that a resumed run repeats it."""

    def __init__(self, size: int, seed: int) -> None:
        self.size, self.seed, self.epoch = size, seed, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[int]:
        # Not sampling.randomness.stream: stored checkpoints go on with these very draws.
        generator = np.random.default_rng([self.seed, self.epoch])
        return iter(generator.permutation(self.size).tolist())


def _as_list(realizations: Any, name: str) -> list[Any]:
    if isinstance(realizations, CheckedSubsets):
        return realizations
    # To iterate over a DataFrame would give its columns' names.
    if (
        not isinstance(realizations, Iterable)
        or isinstance(realizations, str | Mapping)
        or hasattr(realizations, "columns")
    ):
        raise InputError(f"{name}s must be a list with one entry each, not {type(realizations).__name__}")
    return [item if _is_named(item) else as_tensor(item, f"{name} {index}") for index, item in enumerate(realizations)]


def _is_named(item: Any) -> bool:
    """Whether this is a set, or a list of ids, which only the measure can turn into indices."""
    return isinstance(item, set | frozenset) or holds_text(item)
