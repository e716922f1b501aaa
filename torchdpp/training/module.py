"""The Lightning module that maximizes the lower bound on the likelihood."""

from typing import Any, Literal, NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchdpp.errors import InputError
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.compat import attached_trainer
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.distributed import sharing_items, summed
from torchdpp.numerics.inputs import one_of, positive_number, whole_number
from torchdpp.numerics.vecchia import stepping
from torchdpp.point_process.model import PointProcess
from torchdpp.training.datamodule import Batch
from torchdpp.training.lightning import LightningModule
from torchdpp.training.optimizers.coordinates import coordinates_of, count_of
from torchdpp.training.optimizers.evolution import MOST_COORDINATES, Evolution, require_searchable
from torchdpp.training.optimizers.gradient import BlockOptimizer
from torchdpp.windows import WindowLike

_LEARNING_RATES = {"lbfgs": 1.0, "adam": 0.05, "cma": 0.3}


class _Score(NamedTuple):
    loss: float
    total: Bounds
    size: int


@cpu_default
class DPPModule(LightningModule):
    """A Lightning module that trains a model in place, under your own `Trainer` of either Lightning package.

    Unlike `td.fit`, it starts from the model's present values and never refines the solver. The loss is the negative
    lower bound per realization, with the model's priors and penalty. The module logs `train_lower`, `train_upper`,
    `val_lower` and `val_upper`, as means per realization. If the model `is_estimate`, both ends are the estimate.

    Under DDP, the loss and the logs cover the batches of all processes. The processes also share out the items of a
    `CountingMeasure`, and the points of each pattern whose likelihood is estimated.

    Args:
        model: Any `PointProcess`. Parameters with `requires_grad=False` stay fixed.
        window: For a stationary model, the box of its patterns. Both bounds are then its periodic log-likelihood.
            Other models take None.
        optimizer: L-BFGS, Adam, or CMA-ES, which needs the `cma` extra and no gradients. Only Adam can take more than
            one batch in an epoch.
        learning_rate: In units of log-parameters and of lengthscales. None means 1 for L-BFGS and 0.05 for Adam. For
            CMA-ES it is the first generation's standard deviation, and None means 0.3.
        schedule: Whether the parameters and the free inducing points move together or in turn.
        seed: Fixes the draws of CMA-ES.

    Raises:
        InputError: An argument is not one of its choices, the window does not suit the model, or CMA-ES would have to
            search more than 300 numbers. Training raises it too, for a precision or a clipping that spoils the bounds.

    Examples:
        >>> import pytorch_lightning as pl
        >>> model, baskets = td.LowRankDPP(3, rank=2), [[0, 2], [1, 2], [0], [1], []]
        >>> trainer = pl.Trainer(max_epochs=20, accelerator="cpu", barebones=True)
        >>> trainer.fit(td.training.DPPModule(model), td.training.RealizationDataModule(baskets))
        >>> round(model.expected_size().upper.item(), 1)  # the baskets' mean size
        1.2
    """

    def __init__(
        self,
        model: PointProcess,
        *,
        window: WindowLike | None = None,
        optimizer: Literal["lbfgs", "adam", "cma"] = "lbfgs",
        learning_rate: float | None = None,
        schedule: Literal["joint", "alternating"] = "joint",
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(model, PointProcess):
            raise InputError(
                f"model must be a VariationalDPP or a stationary model, or one of baskets, not {type(model).__name__}"
            )
        measure = model.base_measure(window)
        self.window = None if window is None else measure.window
        self.model: Any = model
        self.method = one_of(optimizer, "optimizer", tuple(_LEARNING_RATES))
        self.schedule = one_of(schedule, "schedule", ("joint", "alternating"))
        default = _LEARNING_RATES[self.method]
        self.learning_rate = default if learning_rate is None else positive_number(learning_rate, "learning_rate")
        self.seed = whole_number(seed, "seed", minimum=0)
        if self.method == "cma":
            require_searchable(*coordinates_of(model))
        # This step's best point: logs must not average a line search's trials.
        self._best: _Score | None = None
        self._latest: _Score | None = None

    def forward(self, realizations: Any) -> Bounds:
        bounds: Bounds = self.model.log_likelihood(realizations, self.window)
        if bounds.is_estimate and not self.model.is_estimate:
            # A family's error is within its tolerance, and must not shift the loss as the truncation changes.
            return Bounds(value := (bounds.lower + bounds.upper) / 2, value)
        return bounds

    def setup(self, stage: str) -> None:
        # This comes before the trainer casts the module, so a refusal leaves the model as it was.
        self._check_trainer(self.trainer)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """The model moves realizations itself, to the CPU if the device has no float64."""
        return batch

    def configure_optimizers(self) -> BlockOptimizer | Evolution:
        parameters, inducing = coordinates_of(self.model)
        if self.method == "cma" and parameters and count_of(parameters + inducing) > MOST_COORDINATES:
            # Refinement has added more points than can be searched; they stay where it put them.
            inducing = []
        if not parameters + inducing:
            raise InputError("the model has nothing to learn: all its parameters are fixed")
        blocks = [parameters + inducing] if self.schedule == "joint" else [inducing, parameters]
        blocks = [block for block in blocks if block]
        # Many inducing points need many iterations, and each step begins with an evaluation of its own.
        iterations = 5 if inducing and self.method != "adam" else 1
        if self.method == "cma":
            return Evolution(blocks, self.learning_rate, iterations, self.seed, self._agreed)
        return BlockOptimizer(blocks, self.method, self.learning_rate, iterations)

    def on_train_start(self) -> None:
        require_one_batch(self.method, len(self._loader()))
        if not self.trainer.global_step:
            self.model.leave_limits()
        if isinstance(wrapper := self.trainer.strategy.model, DistributedDataParallel):
            # They were made equal at the start and never change, and a catalogue's features are many.
            wrapper.broadcast_buffers = False
        elif self.trainer.world_size > 1:
            raise InputError(f"several processes need strategy='ddp', not {type(self.trainer.strategy).__name__}")

    def on_train_batch_start(self, batch: list[Tensor], batch_idx: int) -> None:
        optimizer = self.trainer.optimizers[0]
        self._best = self._latest if isinstance(optimizer, BlockOptimizer) and optimizer.is_evaluated else None

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        is_repeating = attached_trainer(self) is not None and getattr(self.trainer.optimizers[0], "is_repeating", False)
        if is_repeating and self._best is not None and self._best is self._latest:
            return _zero_of(self) + self._best.loss
        with torch.set_grad_enabled(self.method != "cma"):
            zero = self._touching_all()
            total, count = self._total(batch)
            loss = zero - total.lower / count - self.model.log_prior() / len(self._loader().dataset)
        self._latest = _Score(loss.item(), Bounds(total.lower.detach(), total.upper), count)
        if self._best is None or self._latest.loss < self._best.loss:
            self._best = self._latest
        return loss

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if self.method != "cma":
            super().backward(loss, *args, **kwargs)

    def on_train_batch_end(self, outputs: Any, batch: list[Tensor], batch_idx: int) -> None:
        if self._best is not None:
            self._log("train", self._best.total, self._best.size)

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return self._log("val", *self._total(batch))

    def test_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return self._log("test", *self._total(batch))

    def _check_trainer(self, trainer: pl.Trainer) -> None:
        """Refuse what would end at a wrong optimum. Autocast leaves float64 alone, unless the loss is scaled."""
        plugin, zero = trainer.precision_plugin, torch.zeros((), dtype=torch.float64)
        if (
            plugin.precision not in ("32-true", "64-true", "bf16-mixed")
            or next(plugin.convert_module(nn.ParameterList([zero.clone()])).parameters()).dtype != zero.dtype
            or plugin.convert_input(zero).dtype != zero.dtype
        ):
            raise InputError(
                f"the bounds need float64, which precision={plugin.precision!r} ({type(plugin).__name__}) does not "
                "keep; leave the trainer's precision at its default"
            )
        if any(value.requires_grad and torch.finfo(value.dtype).bits < 32 for value in self.parameters()):
            raise InputError("the model's parameters have 16 bits, too few to find the maximum; call model.double()")
        if self.method == "lbfgs" and trainer.gradient_clip_val:
            raise InputError("the line search of L-BFGS needs true gradients; leave out gradient_clip_val, or use Adam")

    def _touching_all(self) -> Any:
        """A zero to add to the loss, since DDP waits for every parameter's gradient, even one that a rank lacks.

        Made first, it is differentiated last, so that DDP's exchange follows the normalizer's on every rank.
        """
        return _zero_of(self) if self._is_shared() else 0

    def _total(self, batch: list[Tensor]) -> tuple[Bounds, int]:
        """The bounds and the number of realizations, summed over all processes' shares of the batch."""
        # An estimate shares out the work within each pattern, so every process takes the whole batch.
        whole = batch.whole if isinstance(batch, Batch) and self.model.is_estimate else None
        with sharing_items(self._is_shared()), stepping(split=whole is not None):
            batch = whole or batch
            if isinstance(batch, Batch) and self.window is None:
                batch = batch.checked_by(self.model.base_measure())
            own = DPPModule.forward(self, batch).sum()
            totals = torch.stack([own.lower, own.upper.detach(), own.lower.new_tensor(len(batch))])
            lower, upper, count = summed(totals) if whole is None else totals
        return Bounds(lower, upper.detach()), int(count.item())

    def _log(self, stage: str, total: Bounds, size: int) -> Tensor:
        means = {f"{stage}_lower": total.lower / size, f"{stage}_upper": total.upper / size}
        self.log_dict(means, on_step=False, on_epoch=True, prog_bar=True, batch_size=size, sync_dist=self._is_shared())
        return torch.stack([total.lower, total.upper])

    def _is_shared(self) -> bool:
        return attached_trainer(self) is not None and self.trainer.world_size > 1

    def _agreed(self, value: Any) -> Any:
        return self.trainer.strategy.broadcast(value) if self._is_shared() else value

    def _loader(self) -> Any:
        return self.trainer.train_dataloader


def _zero_of(module: nn.Module) -> Any:
    return sum(value.flatten()[:0].sum() for value in module.parameters())


def require_one_batch(method: str, batches: int) -> None:
    if method in ("lbfgs", "cma") and batches > 1:
        name = "L-BFGS" if method == "lbfgs" else "CMA-ES"
        raise InputError(f"{name} needs all realizations in one batch; leave out batch_size, or use Adam")
