"""The record of a fit: its history, progress bar, CSV log and checkpoint."""

import copy
import csv
import hashlib
import io
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from torchdpp.errors import InputError
from torchdpp.signals import Terminated
from torchdpp.storage.files import as_path, atomic_write, check_resume, read_archive, reading, write_archive
from torchdpp.storage.models import pack, unpack_like
from torchdpp.variational.model import VariationalDPP, in_windows, without_windows
from torchdpp.variational.solvers import Solver
from torchdpp.variational.solvers.windowed import window_digests
from torchdpp.windows import Window

_SECONDS_BETWEEN_WRITES = 2.0
# L-BFGS never changes the tensors of these lists, which are most of its state.
_HISTORY = ("old_dirs", "old_stps")


@dataclass
class Progress:
    """Where a fit stands. With the model, this is all that resuming needs.

    A round is one run of the optimizer, between refinements of the inducing points.
    """

    epoch: int = 0
    round: int = 1
    best_loss: float = float("inf")
    stalls: int = 0
    decays: int = 0
    settled: bool = False
    optimizer: dict[str, Any] | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    # The gap and the limits, if refinement fell far short under them before this round.
    hopeless: list[float | None] | None = None
    # With early stopping: the epoch that scored best, its score and learned parameters, and the epochs since.
    best_epoch: int | None = None
    best_score: float = -float("inf")
    best_state: dict[str, Tensor] | None = None
    waited: int = 0

    @property
    def is_before_optimum(self) -> bool:
        """Whether early stopping has chosen another epoch than the last."""
        return self.best_epoch not in (None, self.epoch)

    def next_round(self, hopeless: list[float | None] | None) -> "Progress":
        return Progress(self.epoch, self.round + 1, history=self.history, hopeless=hopeless, best_epoch=self.best_epoch)


class Recorder:
    """Keeps the state at the last whole epoch, and writes it every few seconds and on leaving, for any reason.

    Args:
        log: The CSV file, or None.
        checkpoint: The checkpoint file, or None.
        progress: Whether to show a bar; None for only on a terminal.
        resume: Whether the files are to be continued. Otherwise they must not exist.
    """

    def __init__(self, log: Any, checkpoint: Any, progress: bool | None, resume: bool) -> None:
        self._log = None if log is None else as_path(log, "log")
        self._checkpoint = None if checkpoint is None else as_path(checkpoint, "checkpoint")
        check_resume(resume, self._checkpoint, self._log)
        self._shown = progress
        self._bar: Any = None
        self._identity: dict[str, Any] = {}
        self._entry: dict[str, Any] | None = None
        self._windows: Sequence[Window] | None = None
        # The solvers of those windows, which do not change within a round.
        self._parts: list[Any] = []
        self._latest: tuple[Progress, dict[str, Any] | None, list[Any]] | None = None
        self._next_write = -float("inf")

    @property
    def can_resume(self) -> bool:
        return self._checkpoint is not None

    def identify(
        self,
        model: Any,
        realizations: Sequence[Tensor],
        windows: Sequence[Window] | None,
        options: dict[str, Any],
    ) -> None:
        """Note what a checkpoint must have in common with the fit that resumes it."""
        if self._checkpoint is None:
            return
        entry, self._windows = pack(model), windows
        fixed = {name: entry["state_dict"][name] for name, raw in model.named_parameters() if not raw.requires_grad}
        if model.measure.is_finite:
            fixed |= dict(model.measure.named_buffers())
        elif not list(model.measure.parameters()):
            fixed |= model.measure.state_dict()
        held = {name: hashlib.sha256(value.cpu().numpy().tobytes()).hexdigest() for name, value in fixed.items()}
        self._identity = {
            **options,
            "data": digest_of(realizations),
            "windows": windows and window_digests(windows),
            "model": entry.get("settings"),
            "kernel": entry.get("kernel"),
            "measure": entry.get("measure"),
            "penalty": entry.get("penalty"),
            "inducing points": len(entry["state_dict"].get("inducing.points", [])),
            "fixed parameters": held,
            "block size": model.inducing.block_size if model._has_solver else None,
        }

    def restore(self, model: Any) -> tuple[Any, Progress]:
        path = self._checkpoint
        assert path is not None
        contents = read_archive(path)
        if "training" not in contents:
            raise InputError(f"{path} is a saved model, not the checkpoint of a fit")
        with reading(path):
            # An older checkpoint lacks the settings that came later.
            saved = dict.fromkeys(("block size", "windows", "model", "penalty", "early stopping"))
            saved |= contents["training"]["identity"]
            kind = model.inducing.kind if model._has_solver else None
            if kind == "fourier" or (kind == "exact" and contents["format_version"] < 2):
                # "auto" once gave such a model free points, and it may go on with them.
                saved["inducing points"] = self._identity["inducing points"]
            for name, value in self._identity.items():
                if saved[name] != value:
                    raise InputError(f"cannot resume from {path}: it was made with other settings for the {name}")
            restored = unpack_like(contents["models"][0], model, path)
            parts = [Solver.from_description(*part) for part in contents["training"].get("solvers", [])]
            restored = in_windows(restored, self._windows, parts).to(model.measure.center.device)
            return restored, Progress(**contents["training"]["progress"])

    def begin_round(self, model: Any, progress: Progress) -> None:
        self._entry = None if self._checkpoint is None else pack(self._stored(model))
        self._parts = [] if self._windows is None else model.inducing.stored()
        self.keep(model, progress)

    def _stored(self, model: VariationalDPP) -> VariationalDPP:
        return model if self._windows is None else without_windows(model)

    def keep(self, model: VariationalDPP, progress: Progress) -> None:
        """Take this state, which must be that between two epochs, as the one to resume from."""
        kept = copy.copy(progress)
        kept.history = list(progress.history)
        entry = None
        if self._entry is not None:
            entry = self._entry = self._entry | {
                "state_dict": self._entry["state_dict"] | _changeable_state(self._stored(model))
            }
            kept.optimizer = _cloned(progress.optimizer)
        self._latest = kept, entry, self._parts
        if time.monotonic() > self._next_write:
            self._write()
        row = progress.history[-1]
        bound = f"lower bound {row['lower']:.4f}, gap {row['upper'] - row['lower']:.2g}"
        estimate = f"estimate {(row['lower'] + row['upper']) / 2:.4f}"
        self._bar.set_postfix_str(estimate if model.is_estimate else bound, False)
        self._bar.update(progress.epoch - self._bar.n)

    def __enter__(self) -> "Recorder":
        disable = None if self._shown is None else not self._shown
        self._bar = tqdm(desc="Fitting", unit=" epochs", disable=disable, leave=False)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self._bar.close()
            self._write()
        except Terminated as stopped:
            # It came during the write, which no further one will interrupt.
            self.__exit__(Terminated, stopped, None)
            raise
        # A SIGTERM to another process arrives here as a lost connection.
        if isinstance(error, Terminated | RuntimeError) and self._checkpoint is not None and self._latest is not None:
            error.add_note(f"{self._checkpoint} holds the fit at epoch {self._latest[0].epoch}")

    def _write(self) -> None:
        if self._latest is None:
            return
        (progress, entry, parts), began = self._latest, time.monotonic()
        if self._checkpoint is not None:
            training = {"identity": self._identity, "progress": vars(progress), "solvers": parts}
            write_archive(self._checkpoint, {"models": [entry], "training": training})
        if self._log is not None:
            _write_log(self._log, progress.history)
        # A large catalogue is written less often, so that writing takes little of the time.
        ended = time.monotonic()
        self._next_write = ended + max(_SECONDS_BETWEEN_WRITES, 10 * (ended - began))


def digest_of(realizations: Sequence[Tensor]) -> str:
    digest = hashlib.sha256()
    for realization in realizations:
        digest.update(f"{len(realization)};".encode() + realization.cpu().numpy().tobytes())
    return digest.hexdigest()


def _changeable_state(model: VariationalDPP) -> dict[str, Tensor]:
    """A copy of the state without what is fixed of the measure, which may be a million rows."""
    state = model.state_dict(keep_vars=True)
    if odd := [name for name, value in state.items() if value.requires_grad and value.isnan().any()]:
        raise InputError(f"the model's {odd[0]} is not a number, so it could not be loaded again")
    return {
        name: value.detach().to("cpu", copy=True)
        for name, value in state.items()
        if value.requires_grad or not name.startswith("measure.")
    }


def _cloned(value: Any) -> Any:
    """As ``copy.deepcopy`` for an optimizer's state, which is many times slower on its many tensors."""
    if isinstance(value, dict):
        return {key: list(item) if key in _HISTORY else _cloned(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_cloned, value))
    return value.detach().clone() if isinstance(value, Tensor) else value


def _write_log(path: Path, history: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(history[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(history)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
