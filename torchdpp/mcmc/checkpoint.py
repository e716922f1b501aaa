"""A run's chains as a file of plain data, with enough about the problem to refuse resuming another."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.aliases import FilePath
from torchdpp.errors import InputError
from torchdpp.mcmc.chain import Chain, Cursor, Proposal, Record
from torchdpp.mcmc.posterior import Posterior, posterior_of
from torchdpp.mcmc.priors import build_prior, describe_prior
from torchdpp.mcmc.target import COLD, State, Target, WarmStart
from torchdpp.numerics.devices import cpu_default
from torchdpp.sampling.randomness import stream
from torchdpp.storage.files import as_path, read_archive, reading, write_archive
from torchdpp.variational.solvers import Solver

_PROBES = 8
# The format's keys for a run's method and for a state's warm start.
_METHOD, _WARM_START = "ladder", "memo"


@cpu_default
def load(checkpoint: FilePath) -> Posterior:
    """Read the draws in a checkpoint, whether its run has finished, was stopped, or is still going.

    Args:
        checkpoint: The file that `td.mcmc.sample(..., checkpoint=...)` wrote.

    Returns:
        The draws that every chain has made so far. The file holds no code, so `priors` leaves out any prior that
            is not one of the usual classes of `torch.distributions`.

    Raises:
        InputError: The file cannot be read, or is not a checkpoint of `td.mcmc.sample`.

    Examples:
        >>> from gpytorch.kernels import RBFKernel
        >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)]))
        >>> priors = {"mass": torch.distributions.LogNormal(2.0, 1.0)}
        >>> _ = td.mcmc.sample(model, [[0.5, 2.0, 4.0]], priors, steps=50, warmup=20, checkpoint="chains.pt")
        >>> td.mcmc.load("chains.pt")
        Posterior(mass; chains=4, draws=50)
    """
    path = as_path(checkpoint, "checkpoint")
    run = _read(path)
    with reading(path):
        priors = {name: build_prior(prior) for name, prior in run["priors"].items() if prior is not None}
        records = [Record(**_unpacked(entry["record"])) for entry in run["chains"]]
        return posterior_of(records, run["warmup"], run["shapes"], priors)


class Checkpoint:
    """The file of one run.

    Args:
        settings: The seed and the number of chains, which a resumed run must share.
        method: Its name and its limit, which it need not, since they change no draw.
    """

    def __init__(self, path: Path, target: Target, priors: Any, settings: dict[str, int], method: list[Any]) -> None:
        self.path, self._target = path, target
        self._header: dict[str, Any] = {
            "shapes": {name: list(slot.shape) for name, slot in target.space.slots.items()},
            "priors": {name: describe_prior(priors[name]) for name in target.space.slots},
            "identity": target.identity(),
            "settings": settings,
            _METHOD: method,
        }

    def write(self, chains: Sequence[Chain]) -> None:
        if "moments" not in self._header:
            first = chains[0].cursor.state.values
            self._header["moments"] = [first.tolist(), self._target.moments(first)]
        # A prior of any class is recognized by its density at a few places.
        space, center = self._target.space, chains[0].cursor.state.position
        probes = [space.values(center + z)[0] for z in stream(0, 0, 0).standard_normal((_PROBES, space.dim))]
        run = self._header | {
            "warmup": chains[0].warmup,
            "probes": [[values.tolist(), space.log_prior(values)] for values in probes],
            "chains": [_packed_chain(chain) for chain in chains],
        }
        write_archive(self.path, {"mcmc": run})

    def restore(self, warmup: int | None) -> list[Chain]:
        run, target = _read(self.path), self._target
        with reading(self.path):
            asked = self._header["settings"] | ({} if warmup is None else {"warmup": warmup})
            stored = run["settings"] | {"warmup": run["warmup"]}
            for name, value in asked.items():
                self._require(stored[name] == value, f"{name}={stored[name]}, not {value}")
            self._require(list(run["shapes"]) == list(self._header["shapes"]), f"priors for {', '.join(run['shapes'])}")
            for name, value in self._header["identity"].items():
                self._require(run["identity"].get(name) == value, name)
            self._require(run["shapes"] == self._header["shapes"], "another kernel")
            for values, density in run["probes"]:
                self._require(_close(target.space.log_prior(np.array(values)), density), "other priors")
            if "moments" in run:
                values, moments = run["moments"]
                same = all(map(_close, target.moments(np.array(values)), moments))
            else:
                # Such a file is older than measures that are no product, and its bounds took the measure for one.
                measure = target.problem.model.measure
                same = measure.is_product or measure.is_finite
            self._require(same, "another measure or window")
            chains = [self._chain(run, index) for index in range(len(run["chains"]))]
            for chain in chains:
                kept = chain.cursor.state
                again = target.state(kept.position)
                same = np.allclose(again.values, kept.values, rtol=1e-12, atol=0)
                self._require(same and _close(again.log_prior, kept.log_prior), "other priors")
                # A kernel of the user's own class can differ in what no description or tensor shows.
                (lower, upper), (below, above) = kept.numerator, again.numerator
                self._require(max(lower, below) <= min(upper, above) + 1e-9 * (1 + abs(upper)), "another kernel")
                if run[_METHOD] != self._header[_METHOD]:
                    chain.cursor = chain.cursor._replace(state=target.tightened(again))
        return chains

    def _chain(self, run: dict[str, Any], index: int) -> Chain:
        state, proposal, record = (_unpacked(run["chains"][index][part]) for part in ("state", "proposal", "record"))
        stored, warm = state.pop(_WARM_START), COLD
        # Another method has no use for the solver, whose class need not even be imported.
        if stored and run[_METHOD] == self._header[_METHOD]:
            if "points" in stored:
                # The first release kept nothing but free points.
                free = {"type": "free", "nodes": stored["nodes"], "level": stored["level"], "given": False}
                stored |= {"solver": free, "state": {"points": stored["points"]}}
            solver = Solver.from_description(stored["solver"], stored["state"]).double()
            solver.load_state_dict(stored["state"])
            warm = WarmStart(solver.to(self._target.problem.realizations[0].device), stored.get("first"))
        cursor = Cursor(len(record["values"]), State(**state, warm_start=warm), Proposal(**proposal))
        return Chain(index, run["settings"]["seed"], run["warmup"], cursor, Record(**record))

    def _require(self, holds: bool, what: str) -> None:
        if not holds:
            raise InputError(f"cannot resume from {self.path}: it was made with {what}")


def _read(path: Path) -> dict[str, Any]:
    contents = read_archive(path)
    if "mcmc" not in contents:
        raise InputError(f"{path} holds a model or a fit, not the checkpoint of td.mcmc.sample")
    return contents["mcmc"]


def _packed_chain(chain: Chain) -> dict[str, Any]:
    state = _packed(chain.cursor.state)
    solver, first = state.pop("warm_start")
    stored = {} if solver is None else {"solver": solver.description(), "state": solver.state_dict(), "first": first}
    record, proposal = _packed(chain.recorded()), _packed(chain.cursor.proposal)
    return {"state": state | {_WARM_START: stored}, "proposal": proposal, "record": record}


def _packed(part: State | Proposal | Record) -> dict[str, Any]:
    """The fields' names are the file's keys. Arrays become tensors, which PyTorch reads without unpickling."""
    return {key: torch.tensor(v) if isinstance(v, np.ndarray) else v for key, v in part._asdict().items()}


def _unpacked(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: v.numpy() if isinstance(v, Tensor) else v for key, v in entry.items()}


def _close(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-10, abs_tol=1e-10)
