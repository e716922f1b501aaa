"""Rounds on several processes. Rank 0 takes every decision, and sends the others each model and then the result."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from torchdpp.errors import InputError
from torchdpp.numerics.distributed import roll_call
from torchdpp.numerics.memory import affordable_floats, memory_limit
from torchdpp.training.checkpoint import Progress, Recorder, digest_of
from torchdpp.training.distributed.group import ProcessGroup, broadcast
from torchdpp.training.options import environments_of, package_of
from torchdpp.training.result import FitResult
from torchdpp.training.rounds import RoundEnd, Rounds
from torchdpp.variational.model import VariationalDPP
from torchdpp.variational.solvers.windowed import window_digests


@dataclass
class DistributedRounds(Rounds):
    """Rank 0 uses this as it would `Rounds`, while every other rank is in `follow`."""

    group: ProcessGroup
    gigabytes: float = field(default_factory=lambda: affordable_floats() * 8 / 1e9)
    dtype: torch.dtype = field(default_factory=torch.get_default_dtype)

    def begin(self) -> None:
        alone = replace(self, group=replace(self.group))
        self.group.run_in_workers(alone._serve)
        self._require_same()

    def train(self, model: Any, progress: Progress, recorder: Recorder, max_epochs: int) -> RoundEnd:
        if not self.group.rank:
            broadcast((_solvers(model), model.state_dict(), progress, max_epochs))
        options = self.options | _joined(self.group, self.options)
        with self.group.training():
            return Rounds.train(replace(self, options=options), model, progress, recorder, max_epochs)

    def end(self, result: FitResult) -> None:
        bare: Any = {"model": None, "realizations": [], "validation_realizations": [], "tuning_realizations": []}
        broadcast((_solvers(result.model), result.model.state_dict(), replace(result, **bare), 0))

    def follow(self) -> FitResult:
        self.begin()
        model = copy.deepcopy(self.module.model)
        while True:
            solvers, state, news, max_epochs = broadcast()
            for name, solver in solvers.items():
                model.get_submodule(name).inducing = solver.to(model.measure.center.device)
            model.load_state_dict(state)
            if isinstance(news, FitResult):
                return replace(news, model=model, **self.realizations())
            with Recorder(None, None, progress=False, resume=False) as unwritten:
                self.train(model, news, unwritten, max_epochs)

    def _serve(self, group: ProcessGroup) -> None:
        torch.set_default_dtype(self.dtype)
        with memory_limit(self.gigabytes):
            replace(self, group=group).follow()

    def _require_same(self) -> None:
        module, data = self.module, self.data
        parts = module.model.state_dict(keep_vars=True).items()
        shapes = [
            (name, value.shape, value.requires_grad) for name, value in parts if "inducing" not in name.split(".")
        ]
        settings = (module.method, module.schedule, module.learning_rate, data.batch_size, data.seed)
        # Only the first process's time limit counts, but all must know whether to ask for it.
        aims = (self.gap, self.refine, self.deadline.seconds is None)
        stop = self.early_stop and (self.early_stop.patience, digest_of(self.early_stop.baskets))
        own = {
            "realizations": (digest_of(data.realizations), digest_of(data.validation)),
            "windows": self.windows and window_digests(self.windows),
            "parameters": shapes,
            "options": (*settings, getattr(module, "item_batch_size", None), *aims, module.model.penalty, stop),
        }
        first = broadcast(own)
        differing = " and ".join(name for name, value in own.items() if first[name] != value)
        cause = f"process {self.group.rank} has other {differing} than process 0; give every process the same"
        roll_call(InputError(cause) if differing else None)


def _solvers(model: Any) -> dict[str, Any]:
    """By the name of the model that has each, which is the whole or a component."""
    return {name: part.inducing for name, part in model.named_modules() if isinstance(part, VariationalDPP)}


def _joined(group: ProcessGroup, options: dict[str, Any]) -> dict[str, Any]:
    """The options that make a trainer use the process group as it stands."""
    environments, (node, local) = environments_of(options), divmod(group.rank, len(group.devices))
    # Lightning's own teardown would delete WORLD_SIZE from the environment.
    place = {"local_rank": lambda _: local, "node_rank": lambda _: node, "teardown": lambda _: None}
    environment = type("Joined", (environments.LightningEnvironment,), place)
    strategy = type("Joined", (package_of(options).strategies.DDPStrategy,), {"launcher": None})
    plugins = [plugin for plugin in options["plugins"] if not isinstance(plugin, environments.ClusterEnvironment)]
    return {"strategy": strategy(cluster_environment=environment()), "plugins": plugins}
