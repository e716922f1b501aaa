"""The batch sampler: a design, and which of its batches belong to each epoch and rank."""

import warnings
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import Sampler

from torchdpp.aliases import MatrixLike
from torchdpp.batching import frameworks
from torchdpp.batching.designs import Ensemble, Projection, kernel_rank, require_memory_for_kernel
from torchdpp.errors import InputError
from torchdpp.finite.samplers import METHODS
from torchdpp.numerics.compat import stateful_loader_progress
from torchdpp.numerics.devices import cpu_default, has_float64
from torchdpp.numerics.inputs import one_of, whole_number
from torchdpp.numerics.progress import Progress
from torchdpp.sampling.randomness import stream
from torchdpp.selection.labels import Labels, class_codes
from torchdpp.selection.matrix import FeatureMatrix, feature_matrix
from torchdpp.selection.strata import line_up

DESIGNS = ("projection", "fixed_size", "l_ensemble")
_MOST_COLUMNS = 128


@dataclass
class Position:
    """A pass over one epoch.

    Attributes:
        done: The steps taken. In a step, each rank gets one batch.
        begun: Whether the sampler has started on it, so that the next pass is another epoch.
        named: Whether ``set_epoch`` asked for it.
        layout: What ``done`` was counted under: the batch size, and the numbers of items and ranks.
        counted: Whether a ``DPPDataLoader`` counts the steps, as it hands out batches. If not, the sampler does.
        ahead: Whether the sampler's count runs ahead of the batches handed out.
        discarded: Whether the loader will throw away its next iterator, which therefore gets no batches.
    """

    epoch: int
    done: int = 0
    begun: bool = False
    named: bool = False
    layout: dict[str, int] | None = None
    counted: bool = False
    ahead: bool = False
    discarded: bool = False

    def is_complete(self) -> bool:
        """Whether its layout shows that no step is left."""
        match self.layout:
            case {"batch_size": size, "items": items, "ranks": ranks}:
                return self.done * size * ranks >= items
        return False


@cpu_default
class DPPBatchSampler(Sampler[list[int]]):
    """Diverse minibatches, as lists of indices. Give it to `td.DPPDataLoader`, or to any loader as `batch_sampler`.

    An epoch has ceil(N / batch_size) batches, split across ranks (the processes of distributed training). Each pass
    moves on to the next epoch, as with `shuffle=True`. A batch depends only on the sampler's arguments, the epoch and
    the batch's place in the epoch. Under accelerate, the sampler leaves the split across ranks to accelerate.

    Args:
        features: A row of real numbers for each item of the data set, (N, D). Items are alike if their rows are near.
            A memory map is read in chunks, and a sparse matrix of SciPy's or PyTorch's stays sparse. Beyond 128
            columns, 128 approximate principal axes are used.
        batch_size: The size of every batch, from 1 to N. Under `"l_ensemble"` it is the mean size.
        labels: Each item's class: N hashable values, or N rows such as one-hot ones. `None` is a label like any
            other, and NaN is refused. Batches are then spread over the classes, and are diverse within each. By
            default all items are of one class.
        design: How likely each batch is. `"projection"` gives every item the same probability, so the loss needs no
            weights. `"fixed_size"` (a k-DPP) and `"l_ensemble"` favor unusual items; see `weights`.
        method: The algorithm that draws a batch. It never changes how likely a batch is. `"auto"` deals out the
            default design's strata, and takes `"rejection"` for the other designs. Those two cost the same at any N,
            while the others are linear in N.
        seed: Decides the batches, so give the same on every rank. PyTorch's global generator is never used.
        num_replicas: The number of ranks. Give both it and `rank`, or neither. By default both come from
            `torch.distributed`, at the time of use.
        rank: This process's rank, from 0 to `num_replicas` − 1.

    Raises:
        InputError: If `batch_size` is above N, a feature is not finite, there is not one label for each row, or the
            design's matrices would exceed the memory limit.

    Examples:
        >>> features = torch.tensor([[0.0], [0.1], [5.0], [5.1], [9.0], [9.1]])  # three pairs
        >>> sampler = td.DPPBatchSampler(features, batch_size=3)
        >>> [features[batch, 0].round().sort().values for batch in sampler]
        [tensor([0., 5., 9.]), tensor([0., 5., 9.])]
    """

    # The loader of accelerate's that drew the latest pass. Held weakly, since a cycle would keep its workers alive.
    _prepared: weakref.ref[Any] | None = None

    def __init__(
        self,
        features: MatrixLike,
        batch_size: int = 64,
        labels: Labels | None = None,
        design: Literal["projection", "fixed_size", "l_ensemble"] = "projection",
        method: Literal["auto", "thinning", "sequential", "spectral", "rejection"] = "auto",
        seed: int = 0,
        *,
        num_replicas: int | None = None,
        rank: int | None = None,
    ) -> None:
        self.batch_size = whole_number(batch_size, "batch_size")
        self.design, self.method = one_of(design, "design", DESIGNS), one_of(method, "method", METHODS)
        self.seed = whole_number(seed, "seed", minimum=0)
        self._given_ranks = _checked_ranks(num_replicas, rank)
        matrix = feature_matrix(features)
        if self.batch_size > len(matrix):
            raise InputError(f"batch_size is {self.batch_size:,}, but there are only {len(matrix):,} items")
        self._codes = class_codes(labels, len(matrix))
        if self.batch_size < len(matrix) and (design, method) != ("projection", "auto"):
            columns = self.batch_size if self._is_uniform else kernel_rank(self.batch_size)
            require_memory_for_kernel(len(matrix), columns, method)
        self._position = Position(0)
        self._revision = 0
        self._weights = torch.zeros(len(matrix), dtype=_weights_dtype(), device="cpu")
        self._share_weights()
        self._arrange(matrix)

    @property
    def inclusion_probabilities(self) -> Tensor:
        """Each item's exact probability of being in a batch, (N,). They sum to `batch_size`."""
        return torch.from_numpy(self._law.inclusion.copy())

    @property
    def weights(self) -> Tensor:
        """The weights that make a batch's loss unbiased, (N,): 1 / (N · `inclusion_probabilities`).

        The expected value of `(weights[batch] * losses).sum()` is the mean loss over the data set. This is always the
        same tensor, so a data set that holds it follows `update_features`, in workers too. It is float64, or float32
        on a machine whose accelerator has no float64, such as a Mac.
        """
        self._reclaim_weights()
        return self._weights

    def set_epoch(self, epoch: int) -> None:
        """Make the next pass this epoch. Later passes count on from it, so most loops need not call this.

        Args:
            epoch: The epoch's number, from 0.

        Raises:
            InputError: If `epoch` is not a whole number of at least 0.

        Examples:
            >>> sampler = td.DPPBatchSampler(torch.randn(40, 2), batch_size=8)
            >>> first = list(sampler)
            >>> sampler.set_epoch(0)
            >>> list(sampler) == first
            True
        """
        epoch = whole_number(epoch, "epoch", minimum=0)
        if frameworks.is_counting_passes():
            loader = frameworks.prepared_loader()
            if loader is not None and loader.use_stateful_dataloader and weakref.ref(loader) != self._prepared:
                # Drop the iterator that was made as it was prepared. A state that waits to be loaded stays.
                loader.load_state_dict({})
            return
        # A position that was just restored keeps its place in the epoch.
        if self._position.begun or self._position.epoch != epoch:
            self._position = Position(epoch)
        self._position.named = True

    def state_dict(self) -> dict[str, int]:
        """The sampler's place in training, for a checkpoint. torchdata's `StatefulDataLoader` saves it for you.

        Returns:
            The `epoch`, and how many of its `batches` each rank has had. After the first batch, the state also holds
            the `batch_size` and the numbers of `items` and `ranks`.

        Raises:
            InputError: If a loader is drawing ahead of the batches that it hands out, so that the count is unknown.

        Examples:
            >>> sampler = td.DPPBatchSampler(torch.randn(40, 2), batch_size=8)
            >>> batch = next(iter(sampler))
            >>> sampler.state_dict()
            {'epoch': 0, 'batches': 1, 'batch_size': 8, 'items': 40, 'ranks': 1}
        """
        position = self._position
        if position.ahead and not frameworks.is_taking_snapshot() and not self._has_handed_out_all():
            raise InputError(
                "the place in the epoch is unknown, since the loader in use draws batches ahead; save the state of a "
                "DPPDataLoader or StatefulDataLoader that you iterate over, or under accelerate set "
                "use_stateful_dataloader=True or resume by set_epoch and skip_first_batches"
            )
        return {"epoch": position.epoch, "batches": position.done, **((position.done and position.layout) or {})}

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        """Make the next pass continue from a saved place. If that epoch had no batch left, the next epoch begins.

        Args:
            state: What `state_dict` returned, from a sampler with the same features, labels and seed.

        Raises:
            InputError: If `state` is no such state, or was saved within an epoch under another batch size or number
                of items. Another number of ranks is refused when the pass starts.

        Examples:
            >>> features = torch.randn(40, 2)
            >>> sampler, resumed = td.DPPBatchSampler(features, 8), td.DPPBatchSampler(features, 8)
            >>> first = next(batches := iter(sampler))
            >>> resumed.load_state_dict(sampler.state_dict())
            >>> list(resumed) == list(batches)
            True
        """
        loader, before = frameworks.stateful_loader(), self._upcoming()
        drawn, ended = (0, False) if loader is None else stateful_loader_progress(loader.next_iter_state)
        if loader is not None and state is None:
            # Saved before samplers had a state, when the user named the epoch and the loader skipped batches.
            if not before.named:
                warnings.warn("this loader's state holds no epoch; call the sampler's set_epoch first", stacklevel=2)
            state = {"epoch": before.epoch, "batches": 0 if ended and drawn >= self._steps() else drawn}
        if not isinstance(state, Mapping) or not {"epoch", "batches"} <= state.keys():
            raise InputError("state must come from state_dict(), with an epoch and a count of batches")
        epoch, done = (whole_number(state[name], name, minimum=0) for name in ("epoch", "batches"))
        layout = {name: whole_number(state[name], name) for name in self._layout() if name in state}
        position = Position(epoch, done, named=before.named and before.epoch == epoch, layout=layout)
        if position.is_complete() or (not layout and done == self._steps()):
            # A complete epoch is so under any layout.
            position.done, position.layout = self._steps(), self._layout()
        elif not layout and done > self._steps():
            raise InputError(
                f"the state is {done} batches into an epoch, but an epoch has {self._steps()}; "
                "resume with the same data, batch size and number of ranks"
            )
        elif not state.get("cut_short"):
            # The pass checks the rest: the ranks may not have started, and a trainer may leave this epoch unfinished.
            self._check_layout(layout | {"ranks": self._ranks()[0]})
        # Restoring a pass that had ended, torchdata sets workers going on an iterator and then makes another.
        discarded = ended and loader.num_workers > 0 and max(position.done, drawn) >= self._steps()
        # It also loads a state only as the pass starts, which must not undo a set_epoch that has moved on since.
        self._position = before if loader is not None and before.named and before.epoch > epoch else position
        self._position.discarded = discarded

    def update_features(self, features: MatrixLike) -> None:
        """Draw later batches from new features of the same items, such as the model's latest embeddings.

        Call it between epochs, with the same features on every rank. `weights` is updated in place.

        Args:
            features: A row for each item, (N, D). D may differ from that of the old features.

        Raises:
            InputError: If there are not N rows, or an entry is not finite. The old features then stay.

        Examples:
            >>> sampler = td.DPPBatchSampler(torch.randn(4, 16), batch_size=2)
            >>> sampler.update_features([[0.0], [0.1], [5.0], [5.1]])  # now two pairs
            >>> [sorted(item // 2 for item in batch) for batch in sampler]
            [[0, 1], [0, 1]]
        """
        matrix = feature_matrix(features)
        if len(matrix) != len(self._codes):
            raise InputError(f"the new features have {len(matrix):,} rows, but there are {len(self._codes):,} items")
        self._arrange(matrix)

    def __len__(self) -> int:
        """The batches of one rank. All ranks have equally many, so their total may be rounded up."""
        return self._steps() * len(self._ranks()[1])

    def __iter__(self) -> Iterator[list[int]]:
        position = self._position
        if position.discarded or frameworks.is_preparing():
            return self._discarded_pass(position)
        chosen = not position.begun and (position.named or position.layout is not None)
        if frameworks.is_skipping() and not chosen and (loader := frameworks.prepared_loader()) is not None:
            # skip_first_batches goes on with the epoch that accelerate is in.
            self._position = Position(loader.iteration)
        elif position == Position(0):
            # A new sampler, but the run may have been resumed, or have reloaded its data.
            self._position = Position(frameworks.lightning_epoch())
        self._position = self._upcoming()
        return self._pass()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            sizes_vary = vars(self).get("design") == "l_ensemble" and 1 < self.batch_size < len(self._codes)
            return frameworks.accelerate_attribute(self, name, sizes_vary)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_prepared": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._share_weights()

    @property
    def _is_uniform(self) -> bool:
        """A batch of all the items is the same under every design."""
        return self.design == "projection" or self.batch_size == len(self._codes)

    def _pass(self) -> Iterator[list[int]]:
        # A generator, since a DataLoader makes iterators that it never starts, and they must not use up an epoch.
        position = self._begin()
        (replicas, ranks), revision, key = self._ranks(), self._revision, (self.seed, position.epoch)
        for step in range(position.done, self._steps()):
            for rank in ranks:
                self._require_revision(revision)
                rng = stream(*key, index := step * replicas + rank)
                # In random order, so that any part of a batch is a fair sample too.
                batch = rng.permutation(self._law.draw(key, index, rng)).tolist()
                if not position.counted and rank == ranks[-1]:
                    position.done = step + 1
                yield batch

    def _begin(self) -> Position:
        position = self._position = self._upcoming()
        if position.is_complete():
            position.done = self._steps()
        else:
            self._check_layout(position.layout or {})
        position.begun, position.layout, loader = True, self._layout(), frameworks.prepared_loader()
        position.ahead = not position.counted and (loader is not None or frameworks.has_workers())
        self._prepared = None
        if loader is not None:
            # accelerate's count follows ours, since skip_first_batches goes by it.
            loader.iteration, self._prepared = position.epoch, weakref.ref(loader)
        self._reclaim_weights()
        return position

    def _has_handed_out_all(self) -> bool:
        """Of the loaders that draw ahead, only accelerate's tell."""
        if self._prepared is None:
            return False
        loader = self._prepared()
        return self._position.is_complete() if loader is None else loader.end_of_dataloader

    @staticmethod
    def _discarded_pass(position: Position) -> Iterator[list[int]]:
        position.discarded = False
        yield from ()

    def _upcoming(self) -> Position:
        """An epoch with no batch left is passed over, unless ``set_epoch`` named it: that loop names the next too."""
        position = self._position
        finished = position.begun or (position.is_complete() and not position.named)
        return Position(position.epoch + 1) if finished else position

    def _ranks(self) -> tuple[int, range]:
        """The number of batches in a step, and which of them to draw here.

        Looked up at each use, since a sampler is often made before the processes are.
        """
        replicas, rank = self._given_ranks or (1, 0)
        if split := frameworks.accelerate_split():
            processes, cuts_batches = split
            if processes > 1:
                return (1, range(1)) if cuts_batches else (processes, range(processes))
        elif self._given_ranks is None and dist.is_available() and dist.is_initialized():
            replicas, rank = dist.get_world_size(), dist.get_rank()
        return replicas, range(rank, rank + 1)

    def _steps(self) -> int:
        return -(-len(self._codes) // (self.batch_size * self._ranks()[0]))

    def _layout(self) -> dict[str, int]:
        return {"batch_size": self.batch_size, "items": len(self._codes), "ranks": self._ranks()[0]}

    def _check_layout(self, saved: dict[str, int]) -> None:
        for name, value in self._layout().items():
            if saved.get(name, value) != value:
                raise InputError(
                    f"the state was saved within an epoch with {name}={saved[name]}, but now {name}={value}; "
                    "resume with the same data, batch size and number of ranks, or from the end of an epoch"
                )

    @cached_property
    def _law(self) -> Projection | Ensemble:
        if self._is_uniform:
            return Projection(self._summary, self.batch_size, self.method)
        return Ensemble(self._summary, self._codes, self.batch_size, self.design == "fixed_size", self.method)

    def _arrange(self, features: FeatureMatrix) -> None:
        # A design's probabilities are exact for whatever points it is given, so what they leave out biases nothing.
        points = features.compact_points(_MOST_COLUMNS)
        with Progress("Forming strata", self.batch_size, "strata") as progress:
            self._rebuild(line_up(points, self._codes, self.batch_size, progress) if self._is_uniform else points)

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
        weights = self._weights.numpy()
        if not np.array_equal(weights[some], self._weights_of(some).astype(weights.dtype)):
            weights[:] = self._weights_of(slice(None))


def _weights_dtype() -> torch.dtype:
    """Trainers move a whole batch to the accelerator, its weights included."""
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    return torch.float64 if accelerator is None or has_float64(accelerator) else torch.float32


def _checked_ranks(num_replicas: int | None, rank: int | None) -> tuple[int, int] | None:
    if num_replicas is None and rank is None:
        return None
    if num_replicas is None or rank is None:
        raise InputError("give both num_replicas and rank, or neither")
    num_replicas, rank = whole_number(num_replicas, "num_replicas"), whole_number(rank, "rank", minimum=0)
    if rank >= num_replicas:
        raise InputError(f"rank must be below num_replicas, which is {num_replicas}, but is {rank}")
    return num_replicas, rank
