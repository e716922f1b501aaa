"""The processes of one fit: who they are, how they meet, and how a failure of one ends all."""

import atexit
import os
import shutil
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import pytorch_lightning as pl
import torch
import torch.distributed as dist
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy

from torchdpp.errors import InputError
from torchdpp.numerics.distributed import is_known_to_all, roll_call
from torchdpp.training.workers import Workers, is_lost_connection, packed, private_folder

# How long a process waits for the others, which may be refining. One that ends is noticed at once.
_PATIENCE = timedelta(hours=2)
_TEAM: ContextVar["Team | None"] = ContextVar("team", default=None)


@dataclass(frozen=True)
class Seat:
    """A process's place among all those of the fit."""

    devices: tuple[torch.device, ...]
    size: int = 1
    rank: int = 0
    # Where those of one machine meet. Otherwise it is at MASTER_ADDR.
    folder: Path | None = None

    @property
    def device(self) -> torch.device:
        return self.devices[self.rank % len(self.devices)]

    def join(self) -> None:
        """Enter the default process group, which waits for all the others."""
        backend = "gloo"
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)
            backend = "cpu:gloo,cuda:nccl"
        meet = partial(dist.init_process_group, backend, timeout=_PATIENCE, world_size=self.size, rank=self.rank)
        if self.folder is None:
            meet()
            return
        # Nothing then listens where another machine could reach it.
        loopback = [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]
        with mock.patch.dict(os.environ, {"GLOO_SOCKET_IFNAME": loopback[0]} if loopback else {}):
            meet(store=dist.FileStore(str(self.folder / "store"), self.size))

    def trainer_options(self) -> dict[str, Any]:
        """What makes a ``Trainer`` use the group as it stands. A strategy serves one trainer only."""
        return {"strategy": _Joined(cluster_environment=_Seated(self))} if self.size > 1 else {}

    def told(self, message: Any = None) -> Any:
        """The first process's message, or else the ``InputError`` that some process has met."""
        if self.size == 1:
            return message
        roll_call()
        box = [message]
        dist.broadcast_object_list(box)
        return box[0] if self.rank else message

    def require_same(self, fingerprints: Mapping[str, Any]) -> None:
        first = self.told(fingerprints)
        differing = [name for name, value in fingerprints.items() if first[name] != value]
        cause = f"process {self.rank} has other {' and '.join(differing)} than process 0; give every process the same"
        roll_call(InputError(cause) if differing else None)


@dataclass
class Team:
    """This process's seat, and the workers that it starts, if no launcher has started them."""

    seat: Seat
    worker_ranks: range = range(0)
    # Within a trainer's run, the other processes would not hear a roll call.
    training: bool = field(default=False, init=False)
    _workers: Workers | None = field(default=None, init=False)
    _joined: bool = field(default=False, init=False)

    def enlist(self, work: Callable[[Seat], Any]) -> None:
        """Have each worker call ``work`` with its seat. Processes that a launcher started call it themselves."""
        if self.worker_ranks:
            call = packed(partial(_work, work))
            self._connect()
            assert self._workers is not None
            self._workers.send(call)

    @contextmanager
    def in_training(self) -> Iterator[None]:
        threads, self.training = torch.get_num_threads(), True
        if self.worker_ranks:
            torch.set_num_threads(self._threads())
        try:
            yield
        finally:
            if self.worker_ranks:
                torch.set_num_threads(threads)
        self.training = False

    def _threads(self) -> int:
        return max(torch.get_num_threads() // len(self.seat.devices), 1)

    def _connect(self) -> None:
        if self.seat.size == 1 or dist.is_initialized():
            return
        if self.worker_ranks:
            folder = private_folder()
            if self.seat.size == len(self.seat.devices):
                self.seat = replace(self.seat, folder=folder)
            self._workers = Workers(self.worker_ranks, folder, self._threads())
            self._workers.wait_until_ready()
            for rank in self.worker_ranks:
                self._workers.send(packed(partial(_take, replace(self.seat, rank=rank))), rank)
        self.seat.join()
        self._joined = True
        atexit.unregister(_leave)
        atexit.register(_leave)

    def _disband(self, failed: bool) -> None:
        if self._workers is not None:
            self._workers.stop()
        # A launcher's group stays for the script's next fit. After a failure, closing it tells the others.
        if self._joined and (failed or self._workers is not None):
            atexit.unregister(_leave)
            _leave()
        if self._workers is not None:
            shutil.rmtree(self._workers.folder, ignore_errors=True)


@contextmanager
def team_for(probe: pl.Trainer) -> Iterator[Team]:
    """The processes that this trainer's options ask for. Within an outer block, they are that block's."""
    if (outer := _TEAM.get()) is not None and outer.seat.size == probe.num_devices * probe.num_nodes:
        yield outer
        return
    team, failed = _arranged(probe), True
    alike = team.seat.size > 1 and not team.worker_ranks
    token = _TEAM.set(team if team.seat.size > 1 else None)
    try:
        try:
            # The workers of a lone machine are started only once there is work for them.
            if alike or probe.num_nodes > 1:
                team._connect()
            yield team
            if alike:
                roll_call()
        except InputError as error:
            failed = not (alike and (not team.training or is_known_to_all(error)))
            if not failed and not is_known_to_all(error):
                roll_call(error)
            raise
        failed = False
    except (RuntimeError, BrokenPipeError) as error:
        if team.seat.size == 1 or not is_lost_connection(error):
            raise
        cause = team._workers.failure() if team._workers is not None else None
        detail = " ".join(str(error).split()).rpartition("] ")[2].partition(". ")[0]
        raise cause or ConnectionError(
            f"another process of the fit has stopped, or is out of reach ({detail})"
        ) from None
    finally:
        _TEAM.reset(token)
        team._disband(failed)


def _arranged(probe: pl.Trainer) -> Team:
    strategy: Any = probe.strategy
    size, each = probe.num_devices * probe.num_nodes, probe.num_devices
    if size == 1:
        return Team(Seat((strategy.root_device,)))
    if not dist.is_available():
        raise InputError("several processes need a build of PyTorch with torch.distributed")
    devices, cluster = tuple(strategy.parallel_devices), strategy.cluster_environment
    if dist.is_initialized():
        rank, found, started = dist.get_rank(), dist.get_world_size(), True
    elif "RANK" in os.environ and "WORLD_SIZE" in os.environ and ("LOCAL_RANK" in os.environ or each == 1):
        rank, found, started = _variable("RANK"), _variable("WORLD_SIZE"), True
    elif not isinstance(cluster, LightningEnvironment):
        # SLURM and the like. Lightning sets these two variables as well.
        rank, found, started = cluster.global_rank(), cluster.world_size(), True
        os.environ.update(MASTER_ADDR=cluster.main_address, MASTER_PORT=str(cluster.main_port))
    else:
        started, found = "LOCAL_RANK" in os.environ, size
        node = _variable("NODE_RANK") if probe.num_nodes > 1 else 0
        rank = node * each + (_variable("LOCAL_RANK") if started else 0)
    if found == 1 and probe.num_nodes == 1 and not dist.is_initialized():
        # A job of one task may still use several of its machine's cores.
        rank, found, started = 0, size, False
    if found != size or not 0 <= rank < size:
        raise InputError(
            f"devices={each} and num_nodes={probe.num_nodes} make {size} processes, "
            f"but this one was started as rank {rank} of {found}"
        )
    if (started or probe.num_nodes > 1) and not dist.is_initialized():
        _variable("MASTER_PORT")
        if not os.environ.get("MASTER_ADDR"):
            raise InputError("the environment variable MASTER_ADDR must name the first machine")
    return Team(Seat(devices, size, rank), range(0) if started else range(rank + 1, rank + each))


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def _variable(name: str) -> int:
    if not os.environ.get(name, "").isdecimal():
        raise InputError(
            f"the environment variable {name} must be a whole number; start the processes with torchrun, "
            "or set MASTER_ADDR, MASTER_PORT and NODE_RANK on each machine"
        )
    return int(os.environ[name])


# In a worker, its seat.
_TAKEN: list[Seat] = []


def _take(seat: Seat) -> None:
    _TAKEN.append(seat)
    seat.join()


def _work(work: Callable[[Seat], Any]) -> None:
    work(_TAKEN[0])


class _Seated(LightningEnvironment):
    def __init__(self, seat: Seat) -> None:
        super().__init__()
        self._seat = seat

    def local_rank(self) -> int:
        return self._seat.rank % len(self._seat.devices)

    def node_rank(self) -> int:
        return self._seat.rank // len(self._seat.devices)

    def teardown(self) -> None:
        """Lightning's would delete WORLD_SIZE from the environment."""


class _Joined(DDPStrategy):
    def _configure_launcher(self) -> None:
        """The processes are running already."""
