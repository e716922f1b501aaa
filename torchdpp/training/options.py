"""The user's options for Lightning's ``Trainer``: checked before any work, and made into each round's trainer."""

import copy
import inspect
import os
from collections.abc import Mapping
from datetime import timedelta
from importlib import import_module
from typing import Any

import pytorch_lightning as pl
import torch
from typing_extensions import TypeAliasType

from torchdpp.errors import InputError
from torchdpp.numerics.compat import isolate_trainer
from torchdpp.training.lightning import contained

TrainerOptions = TypeAliasType("TrainerOptions", Mapping[str, Any])
"""Keyword arguments of Lightning's `Trainer`, such as `{"devices": 2, "callbacks": [...]}`."""

# These differ in how Lightning would start the processes, which a fit does itself, or in a search that it spares.
_DDP = [
    f"ddp{start}{search}"
    for start in ("", "_spawn", "_fork", "_notebook")
    for search in ("", "_find_unused_parameters_true", "_find_unused_parameters_false")
]


def trainer_options(given: TrainerOptions | None, device: torch.device) -> tuple[dict[str, Any], pl.Trainer]:
    """The options of each round's trainer, and a trainer that tells what they mean."""
    options: dict[str, Any] = dict(given or {})
    for name in options:
        if name == "max_epochs" or name not in inspect.signature(pl.Trainer).parameters:
            raise InputError(f"fit cannot pass {name!r} to Lightning's Trainer")
    if not isinstance(limit := options.get("max_time"), str | timedelta | dict | None):
        raise InputError(f"trainer.max_time must be DD:HH:MM:SS, a timedelta or a dict of its arguments, not {limit!r}")
    options |= {name: _listed(options.get(name)) for name in ("callbacks", "plugins")}
    package, callbacks = package_of(options), options["callbacks"]
    if not all(isinstance(callback, package.Callback) for callback in callbacks):
        raise InputError(
            "the trainer's callbacks must be Callback objects, all of pytorch_lightning or all of lightning.pytorch"
        )
    if not all(logger is True or hasattr(logger, "log_metrics") for logger in _listed(options.get("logger"))):
        raise InputError(f"trainer.logger must be one of Lightning's loggers, not {options['logger']!r}")
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
        "logger": False,
        "enable_checkpointing": any(isinstance(each, package.callbacks.Checkpoint) for each in callbacks),
        "enable_model_summary": False,
        "enable_progress_bar": any(isinstance(each, package.callbacks.ProgressBar) for each in callbacks),
        "num_sanity_val_steps": 0,
        "inference_mode": False,
        "use_distributed_sampler": False,
    }
    options = defaults | options
    strategy = options.pop("strategy", "auto")
    probe = _probe(options, given)
    started = os.environ.get("WORLD_SIZE", "1")
    if strategy in _DDP and process_count(probe) == 1 and started != "1":
        raise InputError(f"{started} processes were started, so devices times num_nodes must be {started}, not 1")
    if strategy not in ("auto", *_DDP):
        if process_count(probe) > 1:
            shown = repr(strategy) if isinstance(strategy, str) else f"a {type(strategy).__name__}"
            raise InputError(f"several processes need strategy='ddp', not {shown}")
        options["strategy"] = strategy
        probe = _probe(options, given)
    # Each precision that a module accepts leaves it in float64, but one sets the whole process's default dtype.
    # And with logger=True, each round would otherwise get a logger of its own.
    return options | {"precision": None, "logger": probe.loggers or False}, probe


def process_count(trainer: pl.Trainer) -> int:
    return trainer.num_devices * trainer.num_nodes


def package_of(options: Mapping[str, Any]) -> Any:
    """``pytorch_lightning``, unless an object among the options belongs to ``lightning.pytorch`` alone."""
    for part in (*options["callbacks"], *options["plugins"], options.get("strategy"), options.get("profiler")):
        homes = {base.__module__.partition(".")[0] for base in type(part).__mro__}
        if "lightning" in homes and "pytorch_lightning" not in homes:
            return import_module("lightning.pytorch")
    return pl


def environments_of(options: Mapping[str, Any]) -> Any:
    """That package's module of cluster environments."""
    return import_module(f"{package_of(options).__name__}.plugins.environments")


def build_trainer(options: Mapping[str, Any]) -> pl.Trainer:
    """A trainer that does the same on a cluster as anywhere else.

    Left to itself, Lightning would take a scheduler's tasks for its own, resume from any ``hpc_ckpt_*.ckpt`` in the
    working folder, requeue the job on a signal, and answer SIGTERM with an exchange that no other process joins.
    """
    package, plugins = package_of(options), options["plugins"]
    environments, strategy = environments_of(options), options.get("strategy", "auto")
    parts = [*plugins, getattr(strategy, "cluster_environment", None)]
    if not any(isinstance(part, environments.ClusterEnvironment) for part in parts):
        plugins = [*plugins, environments.LightningEnvironment()]
    # A trainer changes the strategy and the list of callbacks that it is given.
    fresh = {"plugins": plugins, "strategy": copy.copy(strategy), "callbacks": list(options["callbacks"])}
    trainer: pl.Trainer = package.Trainer(**{**options, **fresh})
    isolate_trainer(trainer)
    return trainer


def _probe(options: dict[str, Any], given: TrainerOptions | None) -> pl.Trainer:
    refusal = package_of(options).utilities.exceptions.MisconfigurationException
    try:
        with contained():
            return build_trainer(options)
    except (refusal, ImportError, RuntimeError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"Lightning's Trainer refused the options {dict(given or {})}: {cause}") from error


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value] if value else []
