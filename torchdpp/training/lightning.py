"""Living with Lightning: its two packages, and what it does to the process."""

import inspect
import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl


class _ByTrainer:
    """The attached trainer's own version of a method. It would take the other package's for an override."""

    def __init__(self, own: Any, twin: Any) -> None:
        self.own, self.twin = own, twin

    def __get__(self, instance: Any, owner: type) -> Any:
        state = {} if instance is None else vars(instance)
        trainer = state.get("_trainer") or state.get("trainer")
        return (self.own if trainer is None or isinstance(trainer, pl.Trainer) else self.twin).__get__(instance, owner)


def in_both_packages(name: str) -> Any:
    """A base class that the trainers of ``pytorch_lightning`` and ``lightning.pytorch`` both accept.

    Each checks for its own class. The second package is optional, and is the same code under another name.
    """
    try:
        twin = getattr(import_module("lightning.pytorch"), name)
    except ImportError:
        return getattr(pl, name)
    own = getattr(pl, name)
    methods = {
        key: _ByTrainer(method, getattr(twin, key))
        for key in dir(own)
        if not key.startswith("_")
        and inspect.isfunction(method := inspect.getattr_static(own, key))
        and method is not getattr(twin, key, method)
    }
    return type(name, (own, twin), {"__module__": __name__, **methods})


if TYPE_CHECKING:
    from pytorch_lightning import LightningDataModule, LightningModule
else:
    LightningModule = in_both_packages("LightningModule")
    LightningDataModule = in_both_packages("LightningDataModule")

__all__ = ["LightningDataModule", "LightningModule", "contained", "in_both_packages"]


@contextmanager
def contained() -> Iterator[None]:
    """Run a trainer as an inner step: without its banners and advice, and with Ctrl-C meaning what it did."""
    names = ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric")
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    handler = signal.getsignal(signal.SIGINT)
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"pytorch_lightning|lightning_fabric")
            yield
    except SystemExit as error:
        # Lightning answers Ctrl-C by ending the process, which a notebook or a caller's loop does not expect.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
