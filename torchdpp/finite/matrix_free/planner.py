"""The law of a kernel's subsets, and the cheapest way to draw from it: a chain, a low-rank factor, or the matrix.

A short pilot run with a seed of its own prices the chain. So the choice never depends on a draw, and biases none.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError, MemoryLimitError
from torchdpp.finite.features import FeatureL
from torchdpp.finite.forms import Form
from torchdpp.finite.matrix_free.factor import BLOCK, growing_factor, size_ratio
from torchdpp.finite.matrix_free.items import COPIES, KernelItems
from torchdpp.finite.samplers import FEWEST_DRAWS
from torchdpp.numerics.caching import cached
from torchdpp.numerics.linalg import EPS, log_det_bounds
from torchdpp.numerics.memory import affordable_floats, require_memory
from torchdpp.numerics.progress import Progress
from torchdpp.sampling.continuous.birth_death import mixing_time
from torchdpp.sampling.finite.chains import (
    OPERATION_WORK,
    Chain,
    Proposals,
    RankError,
    entry_work,
    mixing_steps,
    scale_for_size,
)
from torchdpp.sampling.randomness import numpy_generator, stream
from torchdpp.sampling.tolerance import out_of_reach

# The most work for one draw, in seconds of a typical core.
_MOST_WORK = 600.0
_MOST_RANK = 4096
_PILOT_TIME = 3.0


class _Pilot(NamedTuple):
    """Where a short run ended, and the work of a whole draw. That is infinite if there is an ``obstacle``."""

    chain: Chain
    work: float
    obstacle: InputError | None = None


@dataclasses.dataclass(eq=False)
class KernelLaw:
    """The DPP of ``exp(log_scale) · L``, given some items, and given the number of further ones if ``size`` is set.

    Attributes:
        ensemble_of: Makes the ``LEnsemble`` of a form.
    """

    items: KernelItems
    tolerance: float
    ensemble_of: Callable[[Form], Any]
    include: tuple[int, ...] = ()
    exclude: tuple[int, ...] = ()
    size: int | None = None
    log_scale: float = 0.0

    def __post_init__(self) -> None:
        self._pilots: dict[bool, _Pilot] = {}
        self._factors: dict[int, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def but(self, **changes: Any) -> "KernelLaw":
        """A law that differs in these fields. It is refused if its conditions cannot be met, or its size drawn."""
        law = dataclasses.replace(self, **changes)
        if (law.include, law.exclude) == (self.include, self.exclude):
            law._proposals, law._log_top = self._proposals, self._log_top
        if law._pinned_factor is None or (law.size or 0) < 0:
            raise InputError("cannot condition on an event of probability zero")
        if law.size:
            law._route(1)
        return law

    def with_expected_size(self, size: float) -> "KernelLaw":
        """Rescaled so that there are this many further items on average; at the limits, that is a fixed size."""
        if not size:
            return self.but(size=0)
        try:
            above = self.but(size=math.floor(size) + 1)
        except RankError as error:
            if error.rank - len(self.include) == size:
                return self.but(size=int(size))
            raise RankError(error.rank, f"the expected size {size + len(self.include):g}") from None
        if (explicit := above._route(1)) is None:
            scale = scale_for_size(above._chain(above._pilot(patient=True).chain, stream(1)), size, _MOST_WORK / 10)
        else:
            scale = float(explicit._form.spectrum().scale_for(torch.tensor(size, dtype=torch.float64)))
        return self.but(size=None, log_scale=math.log(scale) - self._log_top)

    def draw(self, count: int, method: str, generator: torch.Generator | None) -> list[np.ndarray]:
        """Independent draws, with the included items."""
        rng, include = numpy_generator(generator), np.array(self.include, np.int64)
        if not count or self.size == 0 or not self._proposals.total:
            return [include.copy() for _ in range(count)]
        if (explicit := self._route(count) if method == "auto" else self._for_method(method)) is not None:
            return [np.union1d(draw, include) for draw in explicit._draw(count, method, generator)]
        start, draws = self._pilot(patient=True).chain, []
        require_memory(count * (40 + len(include) + start.size), f"{count:,} draws")
        length = self._length(start)
        steps = math.ceil(length)
        with Progress("Drawing", count * steps, "steps") as progress:
            for _ in range(count):
                # At a fixed size, the bound holds from any start. At any size, it is for the empty one.
                chain, done = self._chain(start if self.size else None, rng), 0
                for _ in self._run(chain, length):
                    progress.advance((reached := steps - math.ceil(chain.left)) - done)
                    done = reached
                draws.append(chain.members)
        return draws

    def explicit(self) -> Any:
        """An ordinary distribution within the tolerance, from a factor or else from the matrix; None if none fits."""
        return self._low_rank(math.inf) or (self.exact if self.items.fits else None)

    @cached
    @torch.no_grad()
    def exact(self) -> Any:
        """This law as an ordinary distribution, from the N × N matrix or from a linear kernel's features."""
        log_weights = torch.from_numpy(self._proposals.weights).log() + math.log(self._scale)
        log_weights[list(self.include)] = 0
        dpp = self.ensemble_of(self.items.exact_form(log_weights))
        dpp = dpp.condition(list(self.include), list(self.exclude)) if self.include or self.exclude else dpp
        return dpp if self.size is None else dpp.with_size(self.size + len(self.include))

    @cached
    def _log_weights(self) -> np.ndarray:
        if not (fixed := [*self.include, *self.exclude]):
            return self.items.log_weights
        logs = self.items.log_weights.copy()
        logs[fixed] = -np.inf
        return logs

    @cached
    def _log_top(self) -> float:
        return float(top) if (top := self._log_weights.max()) > -np.inf else 0.0

    @cached
    def _proposals(self) -> Proposals:
        """The weights are relative to the largest."""
        relative = self._log_weights - self._log_top
        return Proposals(np.exp(relative, out=relative))

    @property
    def _scale(self) -> float:
        """What those weights are multiplied by."""
        return 1.0 if self.size is not None else math.exp(max(self._log_top + self.log_scale, -700))

    @cached
    def _pinned_factor(self) -> Tensor | None:
        """The Cholesky factor of the included items' correlations, or None if they never occur together."""
        pinned = np.array(self.include, np.int64)
        if not len(pinned):
            return torch.empty(0, 0, dtype=torch.float64)
        if set(self.include) & set(self.exclude) or np.isneginf(self.items.log_weights[pinned]).any():
            return None
        require_memory(COPIES * len(pinned) ** 2, f"conditioning on {len(pinned):,} items")
        gram = self.items.correlations(pinned, pinned)
        return None if log_det_bounds(gram).lower.isinf() else torch.linalg.cholesky(gram)

    def _route(self, count: int) -> Any:
        """The ordinary distribution to draw from, or None for the chain. It must not depend on what is cached."""
        draws = max(count, FEWEST_DRAWS)
        quick = self._pilot(patient=False)
        if factor := self._low_rank(count * quick.work / 2):
            return factor
        # A linear kernel's features cost less than one scan for each item of a draw.
        pilot = quick if self.items.fits and self.items.width < self.items.count else self._pilot(patient=True)
        if self._exact_work(draws, pilot.chain.size) < draws * pilot.work:
            return self.exact
        if pilot.obstacle is not None:
            raise type(pilot.obstacle)(*pilot.obstacle.args)
        return None

    def _for_method(self, method: str) -> Any:
        if (explicit := self.exact if self.size is not None and self.items.fits else self.explicit()) is None:
            raise MemoryLimitError(
                f"method={method!r} needs the kernel's matrix on {self.items.count:,} items, or a low-rank factor of "
                "it, and neither is within the memory limit; method='auto' needs no matrix"
            )
        return explicit

    def _exact_work(self, draws: int, size: int) -> float:
        count, width = self.items.count, self.items.width
        if not self.items.fits:
            return math.inf
        decomposition = 2e-11 if self.size is None and width == count else 1e-10
        return count * width * (3 * entry_work(self.items.dim) + decomposition * width) + draws * 1e-9 * size**3

    def _chain(self, start: Chain | None, rng: np.random.Generator) -> Chain:
        """From where another one stands, or from the included items alone."""
        if start is not None:
            return Chain(self.items, self._proposals, start.members, start.factor, len(self.include), rng)
        pinned = np.array(self.include, np.int64)
        return Chain(self.items, self._proposals, pinned, np.asarray(self._pinned_factor), len(pinned), rng)

    def _run(self, chain: Chain, length: float) -> Iterator[None]:
        return chain.evolve(self._scale, length) if self.size is None else chain.walk(self.size, int(length))

    def _length(self, start: Chain) -> float:
        """The time, or the steps from this start, that a draw takes."""
        if self.size is None:
            return mixing_time(self._scale * self._proposals.total, self.tolerance)
        return mixing_steps(self.size, self._proposals.total, start.log_det(), self.tolerance)

    def _pilot(self, patient: bool) -> _Pilot:
        """Unless it is ``patient``, it gives up where proposals fail so often that all items must be scanned."""
        if patient and not (quick := self._pilot(patient=False)).chain.is_stalled:
            return quick
        if patient not in self._pilots:
            try:
                self._pilots[patient] = self._run_pilot(patient)
            except RankError as error:
                raise RankError(error.rank, f"the size {(self.size or 0) + len(self.include)}") from None
        return self._pilots[patient]

    def _run_pilot(self, patient: bool) -> _Pilot:
        chain, pinned = self._chain(None, stream(0)), len(self.include)
        rank = min(pinned + self._proposals.possible, self.items.width)
        if pinned + (self.size or 0) > rank:
            raise RankError(rank)
        # About how often each member is replaced in a draw.
        rounds = mixing_time(self.size or self._scale * self._proposals.total, self.tolerance)
        length = _PILOT_TIME if self.size is None else max(self.size, 32)
        most = min(self._exact_work(0, 0), _MOST_WORK)
        work, births = 0.0, 0
        with Progress("Trying the chain", None, "items") as progress:
            for _ in self._run(chain, length):
                if chain.is_stalled and not patient:
                    return _Pilot(chain, math.inf)
                # The size and the work of a birth only grow on the way to equilibrium.
                size, born = self.size or max(chain.size, 1), chain.births - births
                each = (chain.work - work) / max(born, 1) + OPERATION_WORK * chain.size**2
                rounding = 8 * EPS * size * chain.offers / max(chain.births, 1)
                if rounds * size * each > most or rounding > 0.1:
                    return _Pilot(chain, math.inf, self._obstacle(chain))
                progress.advance(born)
                if born:
                    work, births = chain.work, chain.births
        if self.size is None:
            rounding = 8 * EPS * max(self._scale * chain.free_weight(), 1)
        if rounding > self.tolerance:
            return _Pilot(
                chain, math.inf, self._obstacle(chain) if rounding > 0.1 else out_of_reach(self.tolerance, rounding)
            )
        return _Pilot(chain, chain.work * self._length(chain) / length)

    def _obstacle(self, chain: Chain) -> InputError:
        members, offers = len(chain.members), chain.offers / max(chain.births, 1)
        if self.size is None:
            return InputError(
                f"the kernel is too large to draw from without its matrix: its trace is "
                f"{self._scale * self._proposals.total:.3g}, and past {members:,} items a draw would take over ten "
                "minutes or be decided by rounding; scale it down, as with_size and with_expected_size do"
            )
        size = f"the size {self.size + len(self.include):,}"
        if offers < 10:
            return InputError(
                f"{size} is too large to draw without the kernel's matrix: it would take over ten minutes"
            )
        return InputError(
            f"{size} is above the kernel's numerical rank, or too near it to draw without the matrix: up to "
            f"{members:,} items, only one proposal in {offers:.2g} was accepted"
        )

    def _low_rank(self, work: float) -> Any:
        """The distribution of a factor that is within the tolerance, if this much work finds one; else None."""
        count = self.items.count
        if self.items.width < count:
            return None
        most = min(count // 8 if self.items.fits else count, _MOST_RANK)
        most = min(most, int(affordable_floats() / (COPIES * count)) - len(self.include))
        # Few ranks are ever tried, so that calls which differ in their number of draws share one factor.
        while most and most * (4e-4 + count * (entry_work(self.items.dim) + 2e-10 * most)) > work:
            most = most // 2 if most > BLOCK else 0
        if most < (self.size or 1) or not self._proposals.total:
            return None
        if most not in self._factors:
            self._factors[most] = self._factorize(most)
        return self._factors[most]

    @torch.no_grad()
    def _factorize(self, most: int) -> Any:
        count, weights = self.items.count, torch.from_numpy(self._scale * self._proposals.weights)
        # A rank that is too low for a sample of the items is too low for all.
        if count > 8 * most:
            some = np.argsort(-self._log_weights - stream(2).gumbel(size=count))[: 2 * most + BLOCK]
            if self._factor_on(some, weights[some], most, sample=True) is None:
                return None
        if (factor := self._factor_on(np.arange(count), weights, most, sample=False)) is None:
            return None
        dpp = self.ensemble_of(FeatureL(factor.mT.clone()))
        return dpp if self.size is None else dpp.with_size(self.size)

    def _factor_on(self, columns: np.ndarray, weights: Tensor, most: int, sample: bool) -> Tensor | None:
        pinned, gram = np.array(self.include, np.int64), weights.new_empty(most, most)
        lower, done, gap = torch.as_tensor(self._pinned_factor), 0, -math.log1p(-self.tolerance)
        with Progress("Factorizing", None, "pivots") as progress:
            for factor, left in growing_factor(self.items, columns, weights, pinned, lower, most):
                rank, ratio = len(factor), 1.0
                if self.size is not None:
                    gram[done:rank, :rank] = factor[done:] @ factor.mT
                    # The ratio of all items is at least k over their trace.
                    ratio = self.size / self._proposals.total
                    if left * ratio <= gap and not sample:
                        ratio = size_ratio(torch.linalg.eigvalsh(gram[:rank, :rank].tril()).numpy(), self.size)
                if left * ratio <= gap:
                    return factor
                progress.advance(rank - done)
                done = rank
        return None
