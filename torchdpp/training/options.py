"""The user's options for Lightning's ``Trainer``, checked before any work."""

import inspect
import os
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchdpp.errors import InputError
from torchdpp.training.lightning import contained

# These differ in how Lightning would start the processes, which a fit does itself, or in a search that it spares.
_DDP = [
    f"ddp{start}{search}"
    for start in ("", "_spawn", "_fork", "_notebook")
    for search in ("", "_find_unused_parameters_true", "_find_unused_parameters_false")
]


def trainer_options(given: Mapping[str, Any] | None, device: torch.device) -> tuple[dict[str, Any], pl.Trainer]:
    """The options of each round's trainer, and a trainer that tells which devices they mean."""
    options: dict[str, Any] = dict(given or {})
    callbacks = options.pop("callbacks", None) or []
    callbacks = list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks]
    if not all(isinstance(callback, pl.Callback) for callback in callbacks):
        raise InputError("the trainer's callbacks must be pytorch_lightning.Callback objects")
    for name in options:
        if name == "max_epochs" or name not in inspect.signature(pl.Trainer).parameters:
            raise InputError(f"fit cannot pass {name!r} to Lightning's Trainer")
    if not isinstance(limit := options.get("max_time"), str | timedelta | dict | None):
        raise InputError(f"trainer.max_time must be DD:HH:MM:SS, a timedelta or a dict of its arguments, not {limit!r}")
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
        "logger": False,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "num_sanity_val_steps": 0,
        "inference_mode": False,
        "use_distributed_sampler": False,
    }
    options = defaults | options
    strategy = options.pop("strategy", "auto")
    probe = _built(options, given)
    started = os.environ.get("WORLD_SIZE", "1")
    if strategy in _DDP and probe.num_devices * probe.num_nodes == 1 and started != "1":
        raise InputError(f"{started} processes were started, so devices times num_nodes must be {started}, not 1")
    if strategy not in ("auto", *_DDP):
        if probe.num_devices * probe.num_nodes > 1:
            shown = repr(strategy) if isinstance(strategy, str) else f"a {type(strategy).__name__}"
            raise InputError(f"several processes need strategy='ddp', not {shown}")
        options["strategy"] = strategy
        probe = _built(options, given)
    return options | {"callbacks": callbacks}, probe


def _built(options: dict[str, Any], given: Mapping[str, Any] | None) -> pl.Trainer:
    try:
        with contained():
            return pl.Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"Lightning's Trainer refused the options {dict(given or {})}: {cause}") from error
