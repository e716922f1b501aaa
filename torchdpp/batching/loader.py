"""A DataLoader that keeps a DPP sampler's epochs, ranks and place under a trainer."""

from collections.abc import Callable, Iterator, Mapping, Sized
from multiprocessing.context import BaseContext
from typing import Any, Protocol

import torch
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset
from typing_extensions import TypeAliasType

from torchdpp.batching import frameworks
from torchdpp.batching.sampler import DPPBatchSampler, Position
from torchdpp.errors import InputError
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.inputs import whole_number
from torchdpp.sampling.randomness import stream


class DatasetLike(Protocol):
    """A data set whose item i is `dataset[i]`, such as a map-style `Dataset`, a list or a tensor."""

    def __getitem__(self, index: int, /) -> Any: ...


Collate = TypeAliasType("Collate", Callable[[list[Any]], Any])
"""A function that makes a batch from a list of a data set's items."""

# The options that the sampler decides, each with the value, besides None, that leaves it to do so.
_DECIDED = {"batch_size": None, "shuffle": False, "batch_sampler": None, "drop_last": False, "in_order": True}


class DPPDataLoader(DataLoader[Any]):
    """A `DataLoader` of diverse batches, which works in distributed training and resumes where it stopped.

    The keywords are those of PyTorch's `DataLoader`, and mean the same.

    Args:
        dataset: The N items. Item i belongs to row i of the sampler's features.
        sampler: Decides the batches and their order.
        num_workers: How many processes load the data. With 0, the main process does.
        collate_fn: Makes a batch from a list of items. By default, PyTorch's `default_collate`.
        pin_memory: Copy each batch into pinned memory, from which a GPU reads faster.
        timeout: The most seconds to wait for a worker's batch. With 0, there is no limit.
        worker_init_fn: Called in each worker as it starts, with the worker's number.
        multiprocessing_context: How to start workers, such as `"spawn"`. By default, as the system does.
        generator: Seeds the workers, and never affects which items are in a batch. By default the workers' seeds come
            from the sampler's seed, the epoch and the rank.
        prefetch_factor: How many batches each worker loads ahead. By default 2.
        persistent_workers: Keep the workers alive from one epoch to the next.
        **options: Any other keyword of `DataLoader` that does not choose batches.

    Raises:
        InputError: If the data set cannot be indexed or does not have N items, or if `batch_size`, `shuffle`,
            `batch_sampler`, `drop_last` or `in_order` is set, since the sampler decides those.
        TypeError: If `DataLoader` does not know a keyword.

    Examples:
        >>> inputs, targets = torch.randn(40, 2), torch.arange(40) % 2
        >>> sampler = td.DPPBatchSampler(inputs, batch_size=8, labels=targets)
        >>> loader = td.DPPDataLoader(torch.utils.data.TensorDataset(inputs, targets), sampler)
        >>> [y.bincount().tolist() for x, y in loader]  # each class has its share of every batch
        [[4, 4], [4, 4], [4, 4], [4, 4], [4, 4]]
    """

    batch_sampler: DPPBatchSampler
    sampler: "_EpochRelay"

    def __init__(
        self,
        dataset: DatasetLike,
        sampler: DPPBatchSampler,
        *,
        num_workers: int = 0,
        collate_fn: Collate | None = None,
        pin_memory: bool = False,
        timeout: float = 0,
        worker_init_fn: Callable[[int], None] | None = None,
        multiprocessing_context: str | BaseContext | None = None,
        generator: torch.Generator | None = None,
        prefetch_factor: int | None = None,
        persistent_workers: bool = False,
        **options: Any,
    ) -> None:
        if not isinstance(sampler, DPPBatchSampler):
            raise InputError(
                f"sampler must be a DPPBatchSampler, not {type(sampler).__name__}; write DPPDataLoader(dataset, "
                "DPPBatchSampler(features, batch_size)). Lightning's Trainer.predict replaces the sampler, so give "
                "that a plain DataLoader"
            )
        items = checked_dataset(dataset, sampler)
        for name, neutral in _DECIDED.items():
            if options.pop(name, None) not in (None, neutral):
                raise InputError(
                    f"DPPDataLoader takes no {name}, since its sampler decides the batches and their order"
                )
        self._seeds_workers = generator is None
        super().__init__(
            items,
            batch_sampler=sampler,
            num_workers=num_workers,
            collate_fn=collate_fn,
            pin_memory=pin_memory,
            timeout=timeout,
            worker_init_fn=worker_init_fn,
            multiprocessing_context=multiprocessing_context,
            generator=generator,
            prefetch_factor=prefetch_factor,
            persistent_workers=persistent_workers,
            **options,
        )
        # DataLoader forbids assigning to it, and does not use it beside a batch sampler.
        vars(self)["sampler"] = _EpochRelay(sampler)

    def set_epoch(self, epoch: int) -> None:
        """Make the next pass this epoch. Later passes count on from it, so most loops need not call this.

        Args:
            epoch: The epoch's number, from 0.

        Raises:
            InputError: If `epoch` is not a whole number of at least 0.

        Examples:
            >>> loader = td.DPPDataLoader(range(40), td.DPPBatchSampler(torch.randn(40, 2), 8))
            >>> loader.set_epoch(3)
            >>> loader.state_dict()
            {'epoch': 3, 'batches': 0}
        """
        self.batch_sampler.set_epoch(epoch)

    def state_dict(self) -> dict[str, int]:
        """The loader's place in training, for a checkpoint. It is the same on every rank, and right with workers too.

        Returns:
            The `epoch`, how many of its `batches` have been handed out, and a few more whole numbers that
            `load_state_dict` needs.

        Examples:
            >>> loader = td.DPPDataLoader(range(40), td.DPPBatchSampler(torch.randn(40, 2), 8))
            >>> batch = next(iter(loader))
            >>> loader.state_dict()
            {'epoch': 0, 'batches': 1, 'batch_size': 8, 'items': 40, 'ranks': 1}
        """
        of_trainer = {"lag": self.sampler.lag, "cut_short": int(self.sampler.cut_short)}
        return self.batch_sampler.state_dict() | {k: v for k, v in of_trainer.items() if v}

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        """Make the next pass continue from a saved place. If that epoch had no batch left, the next epoch begins.

        Args:
            state: What `state_dict` returned, from a loader whose sampler had the same features, labels and seed.

        Raises:
            InputError: If `state` is no such state, or was saved within an epoch under another batch size or number
                of items. Another number of ranks is refused when the pass starts.

        Examples:
            >>> features = torch.randn(40, 2)
            >>> loader, resumed = (td.DPPDataLoader(range(40), td.DPPBatchSampler(features, 8)) for _ in range(2))
            >>> first = next(batches := iter(loader))
            >>> resumed.load_state_dict(loader.state_dict())
            >>> torch.equal(next(iter(resumed)), next(batches))
            True
        """
        self.batch_sampler.load_state_dict(state)
        self.sampler.restore(whole_number(state.get("lag", 0), "lag", minimum=0), bool(state.get("cut_short")))

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        # A generator, since Lightning makes the iterator before it sets the epoch, and workers would start at once.
        sampler = self.batch_sampler
        position = sampler._position = sampler._upcoming()
        position.counted, revision = True, sampler._revision
        if self._seeds_workers:
            seed = stream(sampler.seed, position.epoch, sampler._ranks()[1][0], 1).integers(2**62)
            self.generator = torch.Generator().manual_seed(int(seed))
        # Counted here, since with workers the sampler runs ahead.
        for batch in self._batches():
            sampler._require_revision(revision)
            position.done += 1
            yield batch
        if sampler._position is position:
            sampler._position = Position(position.epoch + 1)

    @cpu_default
    def _batches(self) -> Iterator[Any]:
        """``DataLoader`` draws its workers' seed on the default device, but the generator is the CPU's."""
        return super().__iter__()


class _EpochRelay(DistributedSampler[int]):
    """What Lightning looks for in ``loader.sampler``: it gets ``set_epoch``, and stops DDP rebuilding the loader.

    Given ``max_steps``, Lightning resumes from a checkpoint that it saved at an epoch's end by finishing that epoch
    under the next one's number, with a batch too many if none was left. So for two epochs its numbers are not
    followed, and the batches simply go on.

    Attributes:
        lag: How far the trainer's epoch has run ahead of the sampler's in that way.
        cut_short: Whether the trainer leaves epochs unfinished on purpose, as under ``limit_train_batches``.
    """

    shuffle = False

    def __init__(self, batches: DPPBatchSampler) -> None:
        self.batches, self.lag, self.cut_short = batches, 0, False
        self._restored, self._ignored = False, range(0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles have another name for the trainer's epochs that are not followed.
        vars(self).update({"_ignored": state.pop("_doubted", None)} | state)

    def restore(self, lag: int, cut_short: bool) -> None:
        self.lag, self.cut_short, self._restored, self._ignored = lag, cut_short, True, range(0)

    def set_epoch(self, epoch: int) -> None:
        if frameworks.is_counting_passes():
            return
        epoch, position = whole_number(epoch, "epoch", minimum=0), self.batches._position
        slipped = epoch == position.epoch + self.lag + (position.done > 0) and epoch > position.epoch
        if self._restored and slipped and not self.cut_short:
            self._ignored = range(epoch, epoch + 2)
        self._restored = False
        if epoch in self._ignored:
            finished, done = divmod(position.done, len(self.batches))
            self.batches._position = Position(position.epoch + finished, done, layout=position.layout)
            self.lag = max(epoch - self.batches._position.epoch, 0)
            return
        self._ignored, self.lag = range(0), self.lag if epoch >= self.lag else 0
        if position.begun and epoch - self.lag == position.epoch + 1:
            self.cut_short = position.done < len(self.batches)
        self.batches.set_epoch(epoch - self.lag)

    def __iter__(self) -> Iterator[int]:
        return (item for batch in self.batches for item in batch)

    def __len__(self) -> int:
        return len(self.batches) * self.batches.batch_size


def checked_dataset(dataset: Any, sampler: DPPBatchSampler) -> Any:
    """The data set, unless the sampler's indices do not fit it. ``DataLoader`` takes more than its annotation says."""
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__getitem__"):
        raise InputError(f"the data set must be indexable, which {type(dataset).__name__} is not")
    if isinstance(dataset, Sized) and len(dataset) != len(sampler._codes):
        raise InputError(f"the data set has {len(dataset):,} items, but the sampler has {len(sampler._codes):,}")
    return dataset
