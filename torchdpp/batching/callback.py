"""Refreshing a sampler's features from the model that it trains."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from pytorch_lightning.utilities import CombinedLoader
from torch import Tensor, nn
from torch.utils.data import DataLoader
from typing_extensions import TypeAliasType

from torchdpp.aliases import State
from torchdpp.batching.loader import DatasetLike, DPPDataLoader, checked_dataset
from torchdpp.errors import InputError
from torchdpp.numerics.compat import before_batch_transfer
from torchdpp.numerics.inputs import whole_number
from torchdpp.sampling.randomness import stream
from torchdpp.training.lightning import Callback

Embed = TypeAliasType("Embed", Callable[[Any, Any], Tensor])
"""A function of a `LightningModule` and a batch of n items, which returns their embeddings, (n, ...)."""


class RefreshFeatures(Callback):
    """A Lightning callback that gives the sampler the model's embeddings as its features, between epochs.

    The trainer must train on one `td.DPPDataLoader`. The model embeds the data in evaluation mode and without
    gradients. The ranks share that work, and all get the same features. Checkpoints hold what the sampler took from
    the features, so a resumed run draws the same batches.

    Args:
        embed: `embed(module, batch)` returns a row of features for each of a batch's n items, (n, ...). The batch is
            as `training_step` would get it. By default, `module.embed(batch)` is called.
        every_n_epochs: Refresh after every so many epochs. Until the first refresh, the sampler's own features serve.
        batch_size: How many items to embed at a time. By default, the sampler's batch size.
        dataset: What to embed: the same items in the same order, for example without augmentation. By default, the
            loader's data set.

    Raises:
        InputError: If `embed` is not a function, or a count is not a whole number of at least 1. During training,
            if the loader, the data set or the embeddings do not fit.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> refresh = td.RefreshFeatures(lambda module, batch: module.backbone(batch[0]), every_n_epochs=2)
        >>> refresh in Trainer(callbacks=[refresh], logger=False).callbacks
        True
    """

    def __init__(
        self,
        embed: Embed | None = None,
        every_n_epochs: int = 1,
        *,
        batch_size: int | None = None,
        dataset: DatasetLike | None = None,
    ) -> None:
        if embed is not None and not callable(embed):
            raise InputError(f"embed must be a function of (module, batch), not {type(embed).__name__}")
        self.embed, self.dataset = embed, dataset
        self.every_n_epochs = whole_number(every_n_epochs, "every_n_epochs")
        self.batch_size = None if batch_size is None else whole_number(batch_size, "batch_size")
        # What the sampler draws from, and the epoch for which that was made.
        self._summary: Any = None
        self._epoch = 0

    def state_dict(self) -> State:
        """What a checkpoint keeps of the latest refresh. Lightning calls this for you.

        Returns:
            What the sampler took from the features, and the epoch of that refresh. It is empty before training.

        Examples:
            >>> td.RefreshFeatures().state_dict()
            {}
        """
        return {} if self._summary is None else {"summary": torch.from_numpy(self._summary), "epoch": self._epoch}

    def load_state_dict(self, state_dict: State) -> None:
        """Take up a saved refresh, which the sampler gets when training starts. Lightning calls this for you.

        Args:
            state_dict: What `state_dict` returned.

        Raises:
            InputError: If the state is not that of a `RefreshFeatures`.

        Examples:
            >>> td.RefreshFeatures().load_state_dict(td.RefreshFeatures().state_dict())
        """
        if not isinstance(state_dict, Mapping) or (state_dict and not {"summary", "epoch"} <= state_dict.keys()):
            raise InputError("the state must come from RefreshFeatures.state_dict(), with a summary and an epoch")
        if state_dict:
            self._summary, self._epoch = state_dict["summary"].cpu().numpy(), state_dict["epoch"]

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if self.embed is None and not callable(getattr(pl_module, "embed", None)):
            raise InputError("RefreshFeatures needs a function embed(module, batch), or a module with embed(batch)")
        if self.dataset is not None:
            checked_dataset(self.dataset, _loader_of(trainer).batch_sampler)
        if not trainer.global_step:
            self._summary, self._epoch = None, 0
        # Resuming from an epoch's last batch, Lightning skips the hook that starts the next epoch. If it is about
        # to reload its data for that epoch, it must do so first, or the new sampler would miss the features.
        trainer.fit_loop.setup_data()
        _loader_of(trainer).sampler.set_epoch(trainer.fit_loop.epoch_progress.current.processed)
        self.on_train_epoch_start(trainer, pl_module)

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        loader = _loader_of(trainer)
        sampler = loader.batch_sampler
        # The sampler's epoch, since the trainer's count can slip on resuming.
        due = sampler._upcoming().epoch // self.every_n_epochs * self.every_n_epochs
        if due > self._epoch:
            sampler.update_features(self._features(trainer, pl_module, loader))
        elif self._summary is not None and self._summary is not sampler._summary:
            # A new sampler: the run was resumed, or the trainer reloaded its data.
            if self._summary.ndim != sampler._summary.ndim or len(self._summary) != len(sampler._summary):
                raise InputError("the refreshed features belong to a sampler with another design or number of items")
            sampler._rebuild(self._summary)
        self._summary, self._epoch = sampler._summary, due

    def _features(self, trainer: Any, module: Any, loader: DPPDataLoader) -> Tensor:
        sampler, ranks = loader.batch_sampler, trainer.world_size
        items = len(sampler._codes)
        # Equal shares, the last padded, since a sharded model needs every rank in every forward pass.
        share = -(-items // ranks)
        indices = torch.arange(trainer.global_rank * share, (trainer.global_rank + 1) * share).clamp_max(items - 1)
        batches = [part.tolist() for part in indices.split(self.batch_size or sampler.batch_size)]
        in_order = DataLoader(
            loader.dataset if self.dataset is None else checked_dataset(self.dataset, sampler),
            batch_sampler=batches,
            collate_fn=loader.collate_fn,
            num_workers=loader.num_workers,
            worker_init_fn=loader.worker_init_fn,
            multiprocessing_context=loader.multiprocessing_context,
        )
        # Loading draws from the global generator. It must neither disturb training's stream nor depend on it.
        with torch.random.fork_rng(devices=[]), torch.no_grad(), _evaluating(module), _same_buffers(trainer, module):
            seed = stream(sampler.seed, sampler._upcoming().epoch, trainer.global_rank, 2).integers(2**62)
            torch.default_generator.manual_seed(int(seed))
            rows = [
                self._rows(trainer, module, batch, len(part)) for batch, part in zip(in_order, batches, strict=True)
            ]
        shares: list[Any] = [torch.cat(rows)] * ranks
        if ranks > 1:
            dist.all_gather_object(shares, shares[0])
        return torch.cat(shares)[:items]

    def _rows(self, trainer: Any, module: Any, batch: Any, count: int) -> Tensor:
        """One batch's embeddings, by the steps that a training batch takes."""
        batch = before_batch_transfer(module, trainer.precision_plugin.convert_input(batch))
        batch = trainer.strategy.batch_to_device(batch)
        with trainer.precision_plugin.forward_context():
            rows = module.embed(batch) if self.embed is None else self.embed(module, batch)
        if not isinstance(rows, Tensor) or rows.shape[:1] != (count,):
            found = f"shape {tuple(rows.shape)}" if isinstance(rows, Tensor) else f"a {type(rows).__name__}"
            raise InputError(
                f"embed must return a tensor with a row for each of the batch's {count} items, not {found}"
            )
        # A copy, since a view such as one token's row would keep all of the activations alive.
        return rows.detach().reshape(count, -1).to("cpu", copy=True)


def _loader_of(trainer: Any) -> DPPDataLoader:
    loaders = CombinedLoader(trainer.train_dataloader).flattened
    found = [loader for loader in loaders if isinstance(loader, DPPDataLoader)]
    if len(found) != 1:
        raise InputError(f"RefreshFeatures needs one DPPDataLoader among the training loaders, but found {len(found)}")
    return found[0]


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Afterwards each part has the mode that it had, so frozen ones stay frozen."""
    modes = [(part, part.training) for part in module.modules()]
    try:
        module.eval()
        yield
    finally:
        for part, training in modes:
            part.training = training


@contextmanager
def _same_buffers(trainer: Any, module: nn.Module) -> Iterator[None]:
    """Use the first rank's buffers, such as batch statistics. They are the ones that a checkpoint holds."""
    buffers = list(module.buffers()) if trainer.world_size > 1 else []
    own = [buffer.to("cpu", copy=True) for buffer in buffers]
    try:
        for buffer, first in zip(buffers, trainer.strategy.broadcast(own), strict=True):
            buffer.copy_(first)
        yield
    finally:
        for buffer, value in zip(buffers, own, strict=True):
            buffer.copy_(value)
