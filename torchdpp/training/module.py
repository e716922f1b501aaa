"""The Lightning module that maximizes the lower bound on the likelihood."""

from typing import Any

import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.kernels.parameters import log_prior
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.inputs import one_of, positive_number
from torchdpp.training.coordinates import coordinates_of
from torchdpp.training.lightning import LightningModule
from torchdpp.training.optimizer import BlockOptimizer
from torchdpp.variational.model import VariationalDPP


class DPPModule(LightningModule):
    """Trains a model in place, from the parameters that it has, under a trainer of either Lightning package.

    The loss is the negative lower bound per realization, with the kernel's priors if it has any. It logs
    ``train_lower``, ``train_upper``, ``val_lower`` and ``val_upper``, as means per realization.

    Args:
        model: The model. Parameters with ``requires_grad=False`` stay fixed.
        optimizer: ``"lbfgs"``, which needs all realizations in one batch, or ``"adam"``.
        learning_rate: In units of log-parameters and of lengthscales. By default 1 for L-BFGS, 0.05 for Adam.
        schedule: ``"joint"``, or ``"alternating"`` between the parameters and the inducing points.

    Example:
        >>> trainer = pytorch_lightning.Trainer(max_epochs=20)
        >>> trainer.fit(DPPModule(model), RealizationDataModule(realizations))
    """

    def __init__(
        self,
        model: VariationalDPP,
        *,
        optimizer: str = "lbfgs",
        learning_rate: float | None = None,
        schedule: str = "joint",
    ) -> None:
        super().__init__()
        if not isinstance(model, VariationalDPP):
            raise InputError(f"model must be a VariationalDPP, not {type(model).__name__}")
        self.model = model
        self.method = one_of(optimizer, "optimizer", ("lbfgs", "adam"))
        self.schedule = one_of(schedule, "schedule", ("joint", "alternating"))
        default = 1.0 if self.method == "lbfgs" else 0.05
        self.learning_rate = default if learning_rate is None else positive_number(learning_rate, "learning_rate")
        # The loss and the summed bounds at this step's best point: logs must not average a line search's trials.
        self._best: tuple[float, Bounds] | None = None

    def forward(self, realizations: Any) -> Bounds:
        return self.model(realizations)

    def configure_optimizers(self) -> BlockOptimizer:
        parameters, inducing = coordinates_of(self.model)
        blocks = [parameters + inducing] if self.schedule == "joint" else [inducing, parameters]
        if not parameters + inducing:
            raise InputError("the model has nothing to learn: all its parameters are fixed")
        # Many inducing points need many iterations, and each step begins with an evaluation of its own.
        iterations = 5 if inducing and self.method == "lbfgs" else 1
        return BlockOptimizer([block for block in blocks if block], self.method, self.learning_rate, iterations)

    def on_train_start(self) -> None:
        if self.method == "lbfgs" and self.trainer.world_size > 1:
            raise InputError("L-BFGS runs on one process only; use optimizer='adam' or one device")
        if self.method == "lbfgs" and len(self._loader()) > 1:
            raise InputError("L-BFGS needs all realizations in one batch; leave out batch_size, or use Adam")

    def on_train_batch_start(self, batch: list[Tensor], batch_idx: int) -> None:
        self._best = None

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        total = self.model(batch).sum()
        loss = -total.lower / len(batch) - log_prior(self.model.kernel) / len(self._loader().dataset)
        if self._best is None or loss < self._best[0]:
            self._best = loss.item(), Bounds(total.lower.detach(), total.upper.detach())
        return loss

    def on_train_batch_end(self, outputs: Any, batch: list[Tensor], batch_idx: int) -> None:
        if self._best is not None:
            self._log("train", self._best[1], len(batch))

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return self._log("val", self.model(batch).sum(), len(batch))

    def test_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return self._log("test", self.model(batch).sum(), len(batch))

    def _log(self, stage: str, total: Bounds, size: int) -> Tensor:
        means = {f"{stage}_lower": total.lower / size, f"{stage}_upper": total.upper / size}
        self.log_dict(means, on_step=False, on_epoch=True, prog_bar=True, batch_size=size)
        return torch.stack([total.lower, total.upper])

    def _loader(self) -> Any:
        return self.trainer.train_dataloader
