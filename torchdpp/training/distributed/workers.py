"""The further processes that a fit starts on its own machine.

Each is a new interpreter that is sent its work, so the user's script is not run again and a notebook can start
them. It prints nothing, and ends as soon as the process that started it does.
"""

import io
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import torch
import torch.distributed as dist

from torchdpp.errors import InputError
from torchdpp.signals import Terminated

# The status of a worker that ended only because another process had.
_LOST_CONNECTION = 75


class Workers:
    """One process for each rank. Each is first sent its process group, and then functions to call with it."""

    def __init__(self, ranks: Sequence[int], threads: int) -> None:
        self.folder = folder = Path(tempfile.mkdtemp(prefix="torchdpp-"))
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        variables = {"PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)}
        variables |= dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
        for rank in ranks:
            with (folder / f"{rank}.log").open("wb") as log:
                self.processes[rank] = subprocess.Popen(
                    [sys.executable, "-c", f"from {__name__} import serve; serve()", str(folder), str(rank)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=log,
                    env=os.environ | variables,
                    # A terminal's Ctrl-C is then heard by the first process alone, which ends the others.
                    start_new_session=True,
                )

    def send(self, message: bytes, ranks: Sequence[int]) -> None:
        """Send what `packed` made."""
        for rank in ranks:
            pipe: Any = self.processes[rank].stdin
            pickle.dump(message, pipe)
            pipe.flush()

    def failure(self, seconds: float = 0) -> BaseException | None:
        """What has ended a worker. A process's sockets close a moment before it can be seen to have ended."""
        end = time.monotonic() + seconds
        while True:
            statuses = {rank: process.poll() for rank, process in self.processes.items()}
            for rank, status in statuses.items():
                if status not in (None, _LOST_CONNECTION):
                    return self._cause(rank, status or 0)
            if None not in statuses.values() or time.monotonic() >= end:
                return None
            time.sleep(0.05)

    def stop(self) -> None:
        """They hold nothing that needs saving."""
        for process in self.processes.values():
            process.kill()
        for process in self.processes.values():
            with suppress(BrokenPipeError), process:
                pass

    def remove_folder(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _cause(self, rank: int, status: int) -> BaseException:
        if status in (-signal.SIGINT, -signal.SIGTERM):
            return KeyboardInterrupt() if status == -signal.SIGINT else Terminated()
        if status < 0:
            return ChildProcessError(f"process {rank} was ended by signal {-status} ({signal.strsignal(-status)})")
        log = (self.folder / f"{rank}.log").read_text(errors="replace").strip()
        report = self.folder / f"{rank}.error"
        last = report.read_text() if report.exists() else log.rpartition("\n")[2] or f"exit status {status}"
        error = ChildProcessError(f"process {rank} failed: {last}")
        error.add_note(log[-4000:])
        return error


def packed(message: Any) -> bytes:
    """An object or a function with all that it refers to, a script's own classes included."""
    buffer = io.BytesIO()
    try:
        # Plain pickling would repeat a tensor's whole storage for each view of it.
        torch.save(message, buffer, pickle_module=cloudpickle)
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"the model and the trainer's options cannot be sent to other processes: {cause}") from error
    return buffer.getvalue()


def is_lost_connection(error: BaseException) -> bool:
    if isinstance(error, dist.DistError | BrokenPipeError):
        return True
    return isinstance(error, RuntimeError) and any(word in str(error) for word in ("gloo", "Connection", "NCCL"))


def serve() -> None:
    """A worker's life."""
    folder, rank = Path(sys.argv[1]), sys.argv[2]
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        # Only the process that started this one holds the other end of the pipe.
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                messages.put(pickle.load(sys.stdin.buffer))
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(_LOST_CONNECTION)

    def receive() -> Any:
        return torch.load(io.BytesIO(messages.get()), map_location="cpu", weights_only=False)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    try:
        group = receive()
        group.join()
        while True:
            receive()(group)
    except BaseException as error:
        if is_lost_connection(error):
            # If it is the first process that has gone, the folder is for the listener to remove.
            listener.join(0.5)
            os._exit(_LOST_CONNECTION)
        traceback.print_exc()
        sys.stderr.flush()
        text = " ".join(str(error).split()) if isinstance(error, Exception) else "it was asked to stop"
        (folder / f"{rank}.error").write_text(
            text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"
        )
    finally:
        os._exit(1)
