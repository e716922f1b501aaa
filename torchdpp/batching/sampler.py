"""The batch sampler: a design, and which of its batches belong to each epoch and rank."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import Sampler

from torchdpp.batching.ensemble import Ensemble, kernel_rank
from torchdpp.batching.inputs import as_features, class_codes, compact_points
from torchdpp.batching.methods import require_room
from torchdpp.batching.projection import Projection
from torchdpp.batching.strata import line_up
from torchdpp.errors import InputError
from torchdpp.finite.samplers import METHODS
from torchdpp.numerics.inputs import one_of, whole_number
from torchdpp.sampling.randomness import stream

DESIGNS = ("projection", "fixed_size", "l_ensemble")


@dataclass
class Position:
    """A pass over one epoch, of which ``done`` batches have reached the user."""

    epoch: int
    done: int = 0
    begun: bool = False


class DPPBatchSampler(Sampler[list[int]]):
    """Diverse minibatches, as lists of indices. Give it to :class:`DPPDataLoader`, or as any ``batch_sampler``.

    An epoch has ceil(N / batch_size) batches, split across ranks. Each pass moves on to the next epoch, as
    ``shuffle=True`` does. A batch depends only on the features, the seed, the epoch and its place in the epoch.

    Args:
        features: (N, D), a row for each item of the data set. Items are alike if their rows are near.
        batch_size: The size of every batch; under ``"l_ensemble"``, the mean size.
        labels: N hashable values. Batches are spread over the classes, and are diverse within each.
        design: ``"projection"`` gives every item the same probability, so it needs no weights. ``"fixed_size"``
            (the k-DPP) and ``"l_ensemble"`` favor unusual items.
        method: ``"auto"``, ``"thinning"``, ``"sequential"``, ``"spectral"`` or ``"rejection"``. A batch has the same
            law under each.
        seed: The same on every rank.
        num_replicas: The number of ranks. It and ``rank`` come from ``torch.distributed`` unless both are given.
        rank: This process's rank.

    Example:
        >>> sampler = td.DPPBatchSampler(features, batch_size=64, labels=labels)
        >>> loader = td.DPPDataLoader(dataset, sampler, num_workers=2)
    """

    def __init__(
        self,
        features: Any,
        batch_size: int = 64,
        labels: Any = None,
        design: str = "projection",
        method: str = "auto",
        seed: int = 0,
        *,
        num_replicas: int | None = None,
        rank: int | None = None,
    ) -> None:
        self.batch_size = whole_number(batch_size, "batch_size")
        self.design, self.method = one_of(design, "design", DESIGNS), one_of(method, "method", METHODS)
        self.seed = whole_number(seed, "seed", minimum=0)
        self._given_ranks = _checked_ranks(num_replicas, rank)
        features = as_features(features)
        if self.batch_size > len(features):
            raise InputError(f"batch_size is {self.batch_size:,}, but there are only {len(features):,} items")
        self._codes = class_codes(labels, len(features))
        if self.batch_size < len(features) and (design, method) != ("projection", "auto"):
            require_room(len(features), self.batch_size if self._is_uniform else kernel_rank(self.batch_size), method)
        self._position = Position(0)
        self._revision = 0
        self._weights = torch.zeros(len(features), dtype=torch.float64, device="cpu")
        self._share_weights()
        self.update_features(features)

    @property
    def inclusion_probabilities(self) -> Tensor:
        """Each item's exact probability of being in a batch, (N,). They sum to ``batch_size``."""
        return torch.from_numpy(self._law.inclusion.copy())

    @property
    def weights(self) -> Tensor:
        """1 / (N · inclusion), (N,). Over a batch, ``(weights * losses).sum()`` is unbiased for the mean loss.

        It is always the same tensor, so a data set that holds it follows :meth:`update_features`, in workers too.
        """
        self._reclaim_weights()
        return self._weights

    def set_epoch(self, epoch: int) -> None:
        """Make the next pass this epoch. Later passes count on from it."""
        epoch = whole_number(epoch, "epoch", minimum=0)
        # A position that was just restored keeps its place in the epoch.
        if self._position.begun or self._position.epoch != epoch:
            self._position = Position(epoch)

    def update_features(self, features: Any) -> None:
        """Draw from new features (N, any D) of the same items. Call it between epochs, with the same on every rank."""
        features = as_features(features)
        if len(features) != len(self._codes):
            raise InputError(f"the new features have {len(features):,} rows, but there are {len(self._codes):,} items")
        points = compact_points(features)
        self._rebuild(line_up(points, self._codes, self.batch_size) if self._is_uniform else points)

    def __len__(self) -> int:
        """The batches of one rank. All ranks have equally many, so their total may be rounded up."""
        return -(-len(self._codes) // (self.batch_size * self._ranks()[0]))

    def __iter__(self) -> Iterator[list[int]]:
        # A generator, since a DataLoader makes iterators that it never starts, and they must not use up an epoch.
        position = self._position = self._upcoming()
        position.begun = True
        self._reclaim_weights()
        (replicas, rank), revision, key = self._ranks(), self._revision, (self.seed, position.epoch)
        for index in range(position.done * replicas + rank, len(self) * replicas, replicas):
            self._require_revision(revision)
            rng = stream(*key, index)
            # In random order, so that any part of a batch is a fair sample too.
            yield rng.permutation(self._law.draw(key, index, rng)).tolist()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._share_weights()

    @property
    def _is_uniform(self) -> bool:
        """A batch of all the items is the same under every design."""
        return self.design == "projection" or self.batch_size == len(self._codes)

    def _upcoming(self) -> Position:
        return Position(self._position.epoch + 1) if self._position.begun else self._position

    def _ranks(self) -> tuple[int, int]:
        """Looked up at each use, since a sampler is often made before the processes are."""
        if self._given_ranks is None and dist.is_available() and dist.is_initialized():
            return dist.get_world_size(), dist.get_rank()
        return self._given_ranks or (1, 0)

    @cached_property
    def _law(self) -> Projection | Ensemble:
        if self._is_uniform:
            return Projection(self._summary, self.batch_size, self.method)
        return Ensemble(self._summary, self._codes, self.batch_size, self.design == "fixed_size", self.method)

    def _rebuild(self, summary: np.ndarray) -> None:
        """From all that the law needs of the features: the items' order if it is uniform, or else their points."""
        self._summary = summary
        self._revision += 1
        # The old law goes first, so that the two are never in memory together.
        vars(self).pop("_law", None)
        self._weights.numpy()[:] = self._weights_of(slice(None))

    def _require_revision(self, revision: int) -> None:
        if revision != self._revision and not self._is_uniform:
            raise InputError(
                "the features were updated in the middle of an epoch, so batches already drawn would get the wrong "
                "weights; update them between epochs"
            )

    def _weights_of(self, items: slice) -> np.ndarray:
        return 1 / (len(self._codes) * self._law.inclusion[items])

    def _share_weights(self) -> None:
        """Persistent workers keep their first copy of the data set, and see changes only in shared memory."""
        if not self._is_uniform:
            self._weights.share_memory_()

    def _reclaim_weights(self) -> None:
        """A copy of this sampler in a child process, as under ``ddp_spawn``, writes its updates to the same memory."""
        some = slice(None, None, len(self._codes) // 64 + 1)
        if not np.array_equal(self._weights.numpy()[some], self._weights_of(some)):
            self._weights.numpy()[:] = self._weights_of(slice(None))


def _checked_ranks(num_replicas: int | None, rank: int | None) -> tuple[int, int] | None:
    if num_replicas is None and rank is None:
        return None
    if num_replicas is None or rank is None:
        raise InputError("give both num_replicas and rank, or neither")
    num_replicas, rank = whole_number(num_replicas, "num_replicas"), whole_number(rank, "rank", minimum=0)
    if rank >= num_replicas:
        raise InputError(f"rank must be below num_replicas, which is {num_replicas}, but is {rank}")
    return num_replicas, rank
