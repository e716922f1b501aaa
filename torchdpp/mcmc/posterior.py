"""The draws of a run, and their diagnostics by ArviZ."""

import contextlib
import sys
import tempfile
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchdpp.errors import InputError, extra_module
from torchdpp.mcmc.chain import Record
from torchdpp.numerics.inputs import positive_number
from torchdpp.numerics.quiet import ignoring_warnings

if TYPE_CHECKING:
    import pandas as pd
    from arviz import InferenceData
    from xarray import DataTree

FEWEST_DRAWS = 20
_IMPORTING = threading.Lock()


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The draws that `td.mcmc.sample` made after its warm-up. All tensors are on the CPU.

    Attributes:
        samples: The float64 draws of each parameter that has a prior, by name. Their shape is (chains, draws),
            followed by the parameter's own shape.
        accepted: Whether each step accepted its proposal, (chains, draws).
        inducing_points: The most inducing points that each step used, over all axes, (chains, draws). It is 0 if
            the normalizer was exact or a series, if the step could be decided without the normalizer, or if the
            model is one of `td.spatial`.
        undecided: Whether the bounds left each step open, (chains, draws). Only `undecided="warn"` allows that.
        priors: The priors that the run used, by name.
        warmup: How many steps each chain took before its first draw.

    Examples:
        >>> from gpytorch.kernels import RBFKernel
        >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)]))
        >>> priors = {"mass": torch.distributions.LogNormal(2.0, 1.0)}
        >>> posterior = td.mcmc.sample(model, [[0.5, 2.0, 4.0]], priors, steps=50, chains=2, warmup=20)
        >>> posterior
        Posterior(mass; chains=2, draws=50)
    """

    samples: dict[str, Tensor]
    accepted: Tensor
    inducing_points: Tensor
    undecided: Tensor
    priors: dict[str, Distribution]
    warmup: int

    @property
    def acceptance_rate(self) -> Tensor:
        """The share of each chain's steps that accepted their proposal, of shape (chains,)."""
        return self.accepted.double().mean(dim=1)

    def summary(self, *, probability: float = 0.95) -> "pd.DataFrame":
        """Tabulate each parameter's posterior, with diagnostics that say whether the chains are long enough.

        Take more steps if `r_hat` is above 1.01, or if an effective sample size is below 400. With a single chain,
        `r_hat` compares its two halves. The diagnostics are NaN if all draws are equal.

        Args:
            probability: The probability of the equal-tailed interval, between 0 and 1.

        Returns:
            A table with a row for each parameter, or for each element of a vector, such as `loc[0]`. Its columns
                are `mean` and `sd`; `lower` and `upper`, the ends of the interval; `mcse_mean`, the Monte Carlo error
                of the mean; `ess_bulk` and `ess_tail`, the effective sample sizes; and `r_hat`.

        Raises:
            InputError: `probability` is out of range, a chain has fewer than 20 draws, or the `posterior` extra
                (ArviZ) is not installed.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)]))
            >>> priors = {"mass": torch.distributions.LogNormal(2.0, 1.0)}
            >>> posterior = td.mcmc.sample(model, [[0.5, 2.0, 4.0]], priors, steps=50, chains=2, warmup=20)
            >>> list(posterior.summary().loc["mass"].index)
            ['mean', 'sd', 'lower', 'upper', 'mcse_mean', 'ess_bulk', 'ess_tail', 'r_hat']
        """
        import pandas as pd

        if not (probability := positive_number(probability, "probability")) < 1:
            raise InputError(f"probability must be below 1, not {probability:g}")
        if (draws := self.accepted.shape[1]) < FEWEST_DRAWS:
            raise InputError(
                f"too few steps for the diagnostics: they need at least {FEWEST_DRAWS} draws in each chain after "
                f"the warm-up, and there are {draws}"
            )
        arviz = import_arviz()
        rows = {name: _summarize(arviz, values, probability) for name, values in draws_by_element(self).items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")

    def to_arviz(self) -> "InferenceData | DataTree":
        """Copy the draws into ArviZ's format, for its plots and further diagnostics.

        Returns:
            An `InferenceData`, or a `DataTree` from ArviZ 1.0 on. Its group `posterior` holds the samples, and its
                group `sample_stats` holds `accepted`, `inducing_points` and `undecided`.

        Raises:
            InputError: The `posterior` extra (ArviZ) is not installed.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> model = td.VariationalDPP(RBFKernel(), td.UniformMeasure([(0, 5)]))
            >>> priors = {"mass": torch.distributions.LogNormal(2.0, 1.0)}
            >>> posterior = td.mcmc.sample(model, [[0.5, 2.0, 4.0]], priors, steps=50, chains=2, warmup=20)
            >>> posterior.to_arviz().posterior["mass"].shape
            (2, 50)
        """
        arviz = import_arviz()
        stats = {"accepted": self.accepted, "inducing_points": self.inducing_points, "undecided": self.undecided}
        groups = {
            group: {name: values.numpy().copy() for name, values in members.items()}
            for group, members in (("posterior", self.samples), ("sample_stats", stats))
        }
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def __repr__(self) -> str:
        chains, draws = self.accepted.shape
        return f"Posterior({', '.join(self.samples)}; chains={chains}, draws={draws})"


def element_names(name: str, shape: Sequence[int]) -> list[str]:
    """A name for each number in a parameter, such as `loc[0]`."""
    return [f"{name}[{', '.join(map(str, index))}]" if index else name for index in np.ndindex(*shape)]


def draws_by_element(posterior: Posterior) -> dict[str, np.ndarray]:
    """The draws (chains, draws) of each single number."""
    return {
        label: values.numpy()[(..., *index)]
        for name, values in posterior.samples.items()
        for label, index in zip(element_names(name, values.shape[2:]), np.ndindex(*values.shape[2:]), strict=True)
    }


def posterior_of(
    records: Sequence[Record], warmup: int, shapes: Mapping[str, Sequence[int]], priors: Mapping[str, Distribution]
) -> Posterior:
    """The draws that every chain has made."""
    kept = slice(warmup, min(len(record.values) for record in records))
    values, accepted, inducing_points, undecided = (
        torch.from_numpy(np.stack([column[kept] for column in columns])) for columns in zip(*records, strict=True)
    )
    parts = values.split([int(np.prod(shape)) for shape in shapes.values()], dim=2)
    samples = {
        name: part.reshape(*part.shape[:2], *shape).contiguous()
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }
    return Posterior(samples, accepted, inducing_points, undecided, dict(priors), warmup)


def import_arviz() -> Any:
    """ArviZ, without the notice that 0.23 gives once a day, or the file in the user's cache that it dates it by."""
    with _IMPORTING, contextlib.ExitStack() as stack:
        stack.enter_context(ignoring_warnings())
        if "arviz" not in sys.modules and find_spec("platformdirs"):
            import platformdirs

            scratch, real = stack.enter_context(tempfile.TemporaryDirectory()), platformdirs.user_cache_dir

            def cache(*args: Any, **kwargs: Any) -> str:
                return scratch if args[:1] == ("arviz",) else real(*args, **kwargs)

            # ArviZ has no setting for this, and fails to import where the cache cannot be written.
            stack.callback(setattr, platformdirs, "user_cache_dir", real)
            platformdirs.user_cache_dir = cache
        return extra_module("arviz", "posterior", "diagnosing the chains")


def _summarize(arviz: Any, draws: np.ndarray, probability: float) -> dict[str, float]:
    lower, upper = np.quantile(draws, [(1 - probability) / 2, (1 + probability) / 2])
    mean, deviation = draws.mean(), draws.std(ddof=1)
    row = {"mean": mean, "sd": deviation, "lower": lower, "upper": upper}
    if not np.ptp(draws):
        # ArviZ would credit chains that never moved with every draw.
        return row | dict.fromkeys(("mcse_mean", "ess_bulk", "ess_tail", "r_hat"), np.nan)
    # ArviZ takes values that differ by less than 1e-15 for constant, whatever their units.
    standard = (draws - mean) / deviation
    compared = standard if len(draws) > 1 else standard[0, draws.shape[1] % 2 :].reshape(2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        diagnostics = {
            "mcse_mean": deviation * arviz.mcse(standard, method="mean"),
            "ess_bulk": arviz.ess(standard, method="bulk"),
            "ess_tail": arviz.ess(standard, method="tail", prob=(0.05, 0.95)),
            "r_hat": arviz.rhat(compared),
        }
    return row | {name: np.asarray(value).item() for name, value in diagnostics.items()}
