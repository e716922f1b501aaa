"""CMA-ES, by the ``cma`` package, in the scale-free coordinates. It takes no gradients."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError, extra_module
from torchdpp.numerics.quiet import ignoring_warnings
from torchdpp.training.optimizers.coordinates import Coordinate, count_of, moved
from torchdpp.training.optimizers.gradient import LONGEST_STEP, assign, not_finite

# The evaluations that it needs grow as the square of this.
MOST_COORDINATES = 300


def require_searchable(parameters: Sequence[Coordinate], inducing: Sequence[Coordinate]) -> None:
    """Refuse what CMA-ES cannot do, before any work."""
    count = count_of([*parameters, *inducing])
    if count > MOST_COORDINATES:
        share = f", {count_of(inducing):,} of them in its inducing points" if inducing else ""
        raise InputError(
            f"CMA-ES searches up to {MOST_COORDINATES} numbers, and this model has {count:,} to learn{share}; "
            "use L-BFGS, or learn fewer"
        )
    _library()


class Evolution(torch.optim.Optimizer):
    """Each step runs some generations for every block in turn, and leaves the best point so far in the parameters.

    Args:
        blocks: One block searches jointly; two alternate.
        lr: The standard deviation of the first generation.
        iterations: Generations in a step.
        seed: It fixes the whole search.
        agreed: Gives every process the first one's candidates, which depend on how eigenvectors are rounded.

    Attributes:
        out_of_time: Asked before each candidate. Once true, the step ends at its best point.
    """

    def __init__(
        self,
        blocks: Sequence[Sequence[Coordinate]],
        lr: float,
        iterations: int,
        seed: int,
        agreed: Callable[[Any], Any] = lambda candidates: candidates,
    ) -> None:
        self.searches = [_Search(block, lr, [seed, index]) for index, block in enumerate(blocks)]
        self.iterations, self.agreed = iterations, agreed
        self.out_of_time: Callable[[], bool] = lambda: False
        super().__init__([{"params": [item.parameter for item in block]} for block in blocks], {"lr": lr})

    @property
    def refusal(self) -> str | None:
        """Why a candidate of the last generation could not be evaluated, if so."""
        return next((search.refusal for search in self.searches if search.refusal), None)

    @property
    def spread(self) -> float:
        """How much worse the last generation's median was than its best."""
        return max(search.spread for search in self.searches)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        if closure is None:
            raise InputError("this optimizer needs a closure that evaluates the loss")
        first = best = _finite(closure)
        for _ in range(self.iterations):
            for search in self.searches:
                best = search.generation(closure, best, self.agreed, self.out_of_time)
        return first

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"searches": [search.state() for search in self.searches]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict({key: state_dict[key] for key in ("state", "param_groups")})
        for search, saved in zip(self.searches, state_dict["searches"], strict=True):
            search.restore(saved)


class _Search:
    """One strategy, over steps away from where the parameters were when it began."""

    strategy: Any
    best: np.ndarray

    def __init__(self, coordinates: Sequence[Coordinate], sigma: float, seed: list[int]) -> None:
        self.coordinates, self.parameters = list(coordinates), [item.parameter for item in coordinates]
        self.scaled = np.concatenate([np.full(item.parameter.numel(), item.is_scaled) for item in coordinates])
        self.refusal: str | None = None
        self.spread = math.inf
        self._begin([parameter.detach().clone() for parameter in self.parameters], sigma, seed)

    def generation(
        self, closure: Callable[[], Any], best: float, agreed: Callable[[Any], Any], out_of_time: Callable[[], bool]
    ) -> float:
        """Evaluate one generation, and return the best loss so far."""
        with _quiet():
            candidates = self.strategy.ask()
        steps = agreed(np.array(candidates))
        kept = [parameter.detach().clone() for parameter in self.parameters]
        self.refusal = None
        try:
            losses = np.array([self._loss(closure, step) for step in takewhile(lambda _: not out_of_time(), steps)])
        finally:
            assign(self.parameters, kept)
        if len(losses) < len(steps):
            # The strategy gets no ranking, so a resumed fit draws this generation again.
            return self._keep_better(steps[losses.argmin()], losses.min(), best) if len(losses) else best
        # Only the order counts. What cannot be evaluated comes last, and the further from the best point, the later.
        order = np.lexsort([np.linalg.norm(steps - self.best, axis=1), losses])
        self._tell(candidates, torch.from_numpy(order.argsort()).short())
        lowest, median = losses[order[0]], losses[order[len(order) // 2]]
        self.spread = float(median - lowest) if median < math.inf else math.inf
        if np.ptp(steps, axis=0).max() < 1e-10:
            # What differences remain are rounding, or a jump between two layouts of the grid.
            self.spread = 0.0
        return self._keep_better(steps[order[0]], lowest, best)

    def _keep_better(self, step: np.ndarray, loss: float, best: float) -> float:
        if loss >= best:
            return best
        self.best = step
        assign(self.parameters, self._values(step))
        return float(loss)

    def state(self) -> dict[str, Any]:
        """Plain data. The strategy is not stored but replayed, from the seed and each generation's order."""
        return {
            "starts": self.starts,
            "units": [item.unit for item in self.coordinates],
            "sigma": self.sigma,
            "seed": self.seed,
            "places": self.places,
            "best": torch.tensor(self.best),
            "mean": torch.tensor(self.strategy.mean),
            "reached_sigma": float(self.strategy.sigma),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        for item, unit in zip(self.coordinates, saved["units"], strict=True):
            item.unit = unit
        starts = [start.to(parameter) for start, parameter in zip(saved["starts"], self.parameters, strict=True)]
        self._begin(starts, saved["sigma"], saved["seed"])
        for places in saved["places"].cpu():
            with _quiet():
                candidates = self.strategy.ask()
            self._tell(candidates, places)
        self.best = saved["best"].cpu().numpy()
        if not np.allclose(self.strategy.mean, saved["mean"].cpu().numpy(), rtol=0, atol=1e-9):
            # Another machine or version of cma has drawn other candidates; search anew around the best point.
            self._begin(self._values(self.best), min(saved["reached_sigma"], self.sigma), self.seed)

    def _begin(self, starts: list[Tensor], sigma: float, seed: list[int]) -> None:
        self.starts, self.sigma, self.seed, self.best = starts, sigma, seed, np.zeros(len(self.scaled))
        # Not sampling.randomness.stream: stored checkpoints are replayed from these very draws.
        cma, generator = _library(), np.random.default_rng(seed)
        options = {
            "randn": lambda *shape: generator.standard_normal(shape),
            "seed": math.nan,
            # The rule that it would take in many dimensions draws from NumPy's global generator.
            "AdaptSigma": cma.sigma_adaptation.CMAAdaptSigmaCSA,
            "verbose": -9,
            "verb_disp": 0,
            "verb_log": 0,
            "signals_filename": "",
        }
        with _quiet():
            self.strategy = cma.CMAEvolutionStrategy(self.best.copy(), sigma, options)
        self.places = torch.empty(0, self.strategy.popsize, dtype=torch.short)

    def _tell(self, candidates: list[Any], places: Tensor) -> None:
        with _quiet():
            self.strategy.tell(candidates, places.double().tolist())
        self.places = torch.cat([self.places, places[None]])

    def _loss(self, closure: Callable[[], Any], step: np.ndarray) -> float:
        if np.abs(step - self.best)[self.scaled].max(initial=0) > LONGEST_STEP:
            return math.inf
        try:
            assign(self.parameters, self._values(step))
            return _finite(closure)
        except InputError as error:
            self.refusal = str(error)
            return math.inf

    @torch.no_grad()
    def _values(self, step: np.ndarray) -> list[Tensor]:
        parts = torch.tensor(step).split([start.numel() for start in self.starts])
        steps = [part.view(start.shape).to(start) for start, part in zip(self.starts, parts, strict=True)]
        return moved(self.coordinates, self.starts, steps)


def _finite(closure: Callable[[], Any]) -> float:
    loss: float = closure().item()
    if not math.isfinite(loss):
        raise not_finite()
    return loss


@contextmanager
def _quiet() -> Iterator[None]:
    """Without cma's warnings, or the "once" filters that it installs."""
    filters: Any = warnings.filters
    before = list(filters)
    try:
        with ignoring_warnings():
            yield
    finally:
        for entry in [entry for entry in filters if entry[0] == "once" and entry not in before]:
            # Another thread may have been quicker.
            with suppress(ValueError):
                filters.remove(entry)


def _library() -> Any:
    with _quiet():
        return extra_module("cma", "cma", "CMA-ES")
