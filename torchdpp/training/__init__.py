"""Lightning parts for your own ``Trainer``. `torchdpp.fit` is built from them."""

from torchdpp.training.datamodule import RealizationDataModule
from torchdpp.training.module import DPPModule

__all__ = ["DPPModule", "RealizationDataModule"]
