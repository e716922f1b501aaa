"""Fitting on minibatches of both items and realizations: Adam for the model, natural gradients for q(u).

Estimates are too noisy to say when to stop, so an epoch is a fixed number of steps, and then the true bounds.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from gpytorch.optim import NGD
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.measures.counting import as_counting
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.distributed import own_range, sharing_items, summed
from torchdpp.numerics.inputs import whole_number
from torchdpp.training.datamodule import RealizationDataModule
from torchdpp.training.module import DPPModule
from torchdpp.training.monitor import Monitor
from torchdpp.training.optimizers.coordinates import Coordinate, coordinates_of
from torchdpp.training.optimizers.gradient import BlockOptimizer, assign
from torchdpp.training.scores import scores_of, together
from torchdpp.variational.model import VariationalDPP, kernel_function
from torchdpp.variational.numerator import log_numerator
from torchdpp.variational.stochastic import StochasticBound

BATCH_SIZE, _ITEM_BATCH_SIZE = 128, 1024
_LEAST_STEPS = 100
_WIDE_GAP = 50
# The share of the way to its minibatch's optimum that q(u) goes in a step, at first. A q(u) that lags holds the
# model back, whatever Adam's rate, but one made from few items for each of a realization's is noisy.
_NATURAL_STEPS, _ITEMS_TO_EACH = (0.1, 0.5), 64


class StochasticModule(DPPModule):
    """Trains whichever model it holds when a trainer starts. Its batches are those of `StepData`.

    Inducing points move only if ``moves_points``: noise in them costs more than refinement does.
    """

    def __init__(
        self, model: VariationalDPP, item_batch_size: Any, learning_rate: float | None, seed: int, moves_points: bool
    ) -> None:
        super().__init__(model, optimizer="adam", learning_rate=learning_rate, seed=seed)
        self.method, self.moves_points = "stochastic", moves_points
        # Made now as well, to refuse a model that it cannot serve.
        self.bound = StochasticBound(model)
        self.items = as_counting(model.measure).count
        wanted = _ITEM_BATCH_SIZE if item_batch_size is None else whole_number(item_batch_size, "item_batch_size")
        self.item_batch_size = min(wanted, self.items)

    def _check_trainer(self, trainer: pl.Trainer) -> None:
        super()._check_trainer(trainer)
        if self.item_batch_size < trainer.world_size:
            raise InputError(f"item_batch_size must be at least the {trainer.world_size} processes")
        if trainer.accumulate_grad_batches != 1:
            raise InputError("a stochastic fit cannot accumulate gradients; raise batch_size or item_batch_size")

    def setup(self, stage: str) -> None:
        some = None if self.items <= 32 * self.item_batch_size else self._draw(32 * self.item_batch_size, 0)
        self.bound = StochasticBound(self.model).initialize(some)

    def configure_optimizers(self) -> BlockOptimizer:
        parameters, inducing = coordinates_of(self.model)
        self._learns_points = self.moves_points or not parameters
        learned = parameters + inducing if self._learns_points else parameters
        measure = self.model.measure
        of_items = set(measure.parameters(recurse=False))
        for item in learned:
            if item.parameter is measure.features and kernel_function(self.model).rank is not None:
                item.unit = _row_scales(item.parameter)
        data: Any = getattr(self.trainer, "datamodule", None)
        # The steps from one reading of an item, or of a realization, to the next.
        period = max(self.items / self.item_batch_size, len(data.realizations) / data.batch_size, 1)
        size = sum(map(len, data.realizations)) / len(data.realizations)
        natural = 1.0 if self.item_batch_size == self.items else self.item_batch_size / (_ITEMS_TO_EACH * size)
        rates = self.learning_rate, float(np.clip(natural, *_NATURAL_STEPS))
        return _AdamAndNatural(learned, rates, self.bound, of_items, period)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        step, realizations = batch
        items = self._draw(self.item_batch_size, step + 1)
        self.zero_grad()
        zero = self._touching_all()
        with sharing_items(self._is_shared()), nullcontext() if self._learns_points else _held_still(self.model):
            share = own_range(len(items))
            normalizer = self.bound.log_normalizer(items[share.start : share.stop]) * len(share) / len(items)
            numerator = log_numerator(kernel_function(self.model), self.model.measure, realizations).lower.sum()
            sums = summed(torch.stack([normalizer, numerator, numerator.new_tensor(len(realizations))]))
        prior = self.model.log_prior() / len(self._loader().dataset)
        return zero + sums[0] - sums[1] / sums[2].item() - prior

    def _draw(self, count: int, stream: int) -> Tensor:
        """Items that depend on the seed and the step alone, so that a resumed or shared run repeats them."""
        if count == self.items:
            return torch.arange(count)
        # Not sampling.randomness.stream: stored checkpoints go on with these very draws, and those of _Steps.
        return torch.from_numpy(np.random.default_rng([self.seed, stream, 1]).integers(self.items, size=count))


@contextmanager
def _held_still(model: VariationalDPP) -> Iterator[None]:
    """Spare the gradient in the inducing points, which is much of the backward pass."""
    learned = [parameter for parameter in model.inducing.parameters() if parameter.requires_grad]
    try:
        for parameter in learned:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in learned:
            parameter.requires_grad_(True)


def _row_scales(rows: Tensor) -> Tensor:
    """The size of each embedding's entries, which is tiny for most items of a large catalogue."""
    squares = rows.detach().square().mean(dim=1, keepdim=True)
    return torch.where(squares > 0, squares, squares.mean()).sqrt()


class _AdamAndNatural(BlockOptimizer):
    """The parameters ``of_items`` have a gradient only about once in ``period`` steps.

    Adam must remember its size over many such. Otherwise each one moves an item equally far, however small it is,
    and the fit balances how often the item is pushed up and down instead of how hard.
    """

    def __init__(
        self,
        coordinates: list[Coordinate],
        rates: tuple[float, float],
        bound: StochasticBound,
        of_items: set[Any],
        period: float,
    ) -> None:
        lr, self.natural_step = rates
        super().__init__([coordinates], "adam", lr, iterations=1)
        (block,) = self.blocks
        if rare := {step for step, item in zip(block.steps, coordinates, strict=True) if item.parameter in of_items}:
            groups: list[dict[str, Any]] = [
                {"params": [step for step in block.steps if step not in rare]},
                {"params": [step for step in block.steps if step in rare], "betas": (0.9, 1 - 0.02 / period)},
            ]
            block.inner = torch.optim.Adam(groups, betas=block.inner.defaults["betas"])
        self.distribution, self.first_rate = bound.distribution, lr
        self.natural = NGD(bound.variational_parameters(), num_data=1)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = super().step(closure)
        # q(u) slows down less than the model does, and so keeps up with it. The loss holds twice its divergence.
        slowing = (self.param_groups[0]["lr"] / self.first_rate) ** 0.75
        self.natural.param_groups[0]["lr"] = self.natural_step * slowing / 2
        self.natural.step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"distribution": dict(self.distribution.state_dict()), "rate": self.first_rate}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.distribution.load_state_dict(state_dict["distribution"])
        self.first_rate = state_dict["rate"]


class StepData(RealizationDataModule):
    """Epochs of equally many steps, through one shuffle of the realizations after another."""

    def train_dataloader(self) -> Any:
        module: Any = self.trainer and self.trainer.lightning_module
        return _Steps(self, module.items // module.item_batch_size)

    def val_dataloader(self) -> Any:
        """The monitor scores them, with the normalizer that it needs anyway."""
        return []


class _Steps:
    """Pairs of a step's number in the whole fit and this process's share of its realizations."""

    batch_sampler = None

    def __init__(self, data: StepData, item_batches: int) -> None:
        self.dataset, self.seed, self.share = data.realizations, data.seed, data._share()
        self.batches = data._batch_count()
        # A step costs about four times its share of a pass, so the bounds then take at most half of the time.
        self.steps = max(_LEAST_STEPS, item_batches // 4, self.batches // 4)
        self.epoch, self.sampler = 0, self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[tuple[int, list[Tensor]]]:
        first = self.epoch * self.steps
        for step in range(first, first + self.steps):
            shuffle, batch = divmod(step, self.batches)
            if step == first or not batch:
                order = np.random.default_rng([self.seed, shuffle]).permutation(len(self.dataset))
            # Dealt evenly: a last batch of a few realizations would weigh as much as a full one.
            yield step, [self.dataset[index] for index in order[batch :: self.batches][self.share]]


class StochasticMonitor(Monitor):
    """Judges each epoch by the model's own bounds, on all items and all realizations.

    An epoch ends at the mean of its second half's parameters, which has far less noise than the last step's.
    """

    decays, decay = 3, 0.2

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        super().on_train_start(trainer, module)
        if self.progress.optimizer is None and self.progress.round > 1:
            # What more inducing points leave to gain is about the last gap. Long steps would only shake the fit.
            last = self.progress.history[-2]
            while self.progress.decays < (self.decays if last["upper"] - last["lower"] < 0.5 else 1):
                self._slow_down(trainer.optimizers[0])
        self.checked = module.model.measure.check(together(self.data))

    def on_train_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        super().on_train_epoch_start(trainer, module)
        self.learned: list[Tensor] = trainer.optimizers[0].param_groups[0]["params"]
        self.means, self.averaged = [value.detach().clone() for value in self.learned], 0

    @torch.no_grad()
    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if 2 * batch_idx >= trainer.num_training_batches:
            self.averaged += 1
            for mean, value in zip(self.means, self.learned, strict=True):
                mean.lerp_(value, 1 / self.averaged)
        self._after_batch(trainer, batch_idx)

    @torch.no_grad()
    def _total_up(self, trainer: pl.Trainer, module: Any) -> None:
        if self.averaged:
            assign(self.learned, self.means)
        with sharing_items(trainer.world_size > 1):
            self.train, self.validation = scores_of(module.model, self.data, self.checked).totals()
        self.loss = -self.train[0].item() - float(module.model.log_prior())
        tolerance = self._tolerance()
        if float(self.train[1] - self.train[0]) > _WIDE_GAP and abs(self.loss - self.progress.best_loss) < tolerance:
            # Two epochs agree to a small part of the gap, so shorter steps would polish nothing that can be seen.
            self.progress.decays = self.decays
        module._log("train", Bounds(*self.train), len(self.data.realizations))
        if self.validation is not None:
            module._log("val", Bounds(*self.validation), len(self.data.validation))

    def _tolerance(self) -> float:
        """Gains far below the half that one standard error costs are not worth an epoch."""
        return max(super()._tolerance(), 0.05, 100 * self.share)
