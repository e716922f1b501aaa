"""Wide priors at the data's own scale."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch.distributions import Distribution, LogNormal, Normal

from torchdpp.aliases import Baskets, Patterns
from torchdpp.errors import InputError
from torchdpp.mcmc.problems import problem_of
from torchdpp.mcmc.target import Problem
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.inputs import one_of
from torchdpp.point_process.model import PointProcess
from torchdpp.windows import WindowLike


@cpu_default
def default_priors(
    model: PointProcess,
    realizations: Patterns | Baskets,
    names: Iterable[str] | None = None,
    *,
    window: WindowLike | Sequence[WindowLike] | None = None,
) -> dict[str, Distribution]:
    """Choose wide priors at the data's own scale. `torchdpp posterior` uses them for any prior that you leave out.

    - A positive parameter gets a log-normal prior. Its median is where a fit would start. For a stationary family,
      the median of `alpha` is half its limit, and that of a shape parameter is the model's own value. The prior has
      95% of its weight within a factor of 7 of the median.
    - `loc` gets a normal prior with the points' mean and standard deviation.
    - A trend's coefficient gets a normal prior about 0. Its standard deviation is 2.5 divided by the standard
      deviation of its covariate in the window.

    The numbers are rounded, so that you can report them in full. They depend on the data, so to compare groups,
    give all groups the same priors.

    Args:
        model: A `VariationalDPP` or a model of `td.spatial`. It is not changed.
        realizations: A list of patterns (n, d), or a list of subsets if the model has a `CountingMeasure`.
        names: The parameters that need a prior, named as in `model.parameter_values()`. By default, all that are
            not held fixed.
        window: For a model of `td.spatial`: where the patterns were observed, or a list with a window for each
            pattern. By default, the window of the model's fit.

    Returns:
        A float64 distribution for each name, with the shape of its parameter.

    Raises:
        InputError: The data have no points or do not suit the model, or a name is unknown. Or a parameter other than
            `loc` and a trend's coefficients may be negative, so that its scale is unknown.

    Examples:
        >>> data = td.data.caveolae()
        >>> priors = td.mcmc.default_priors(td.spatial.GaussianDPP(0.001, 10), data.realizations, window=data.window)
        >>> {name: round(prior.loc.item(), 1) for name, prior in priors.items()}  # the logarithms of the medians
        {'intensity': -7.5, 'alpha': 2.5}
    """
    return priors_for(problem_of(model, realizations, window), names)


def priors_for(problem: Problem, names: Iterable[str] | None) -> dict[str, Distribution]:
    slots, checked = problem.slots, list(problem.realizations)
    if not any(map(len, checked)):
        raise InputError("default priors take their scale from the data, and there are no points")
    free = [name for name, slot in slots.items() if slot.is_free]
    names = free if names is None else [one_of(name, "each of names", tuple(slots)) for name in names]
    typical = problem.typical() if names else {}
    priors: dict[str, Distribution] = {}
    for name in names:
        centers = np.ravel(typical[name]).tolist()
        if name == "loc":
            # A fixed scale allows points that do not vary along an axis.
            spreads = torch.cat(checked).std(dim=0).nan_to_num().cpu().numpy()
            spreads = np.where(spreads > 0, spreads, problem.model.parameter_values().get("scale", 1.0)).tolist()
            digits = [1 - math.floor(math.log10(spread)) for spread in spreads]
            family, arguments = Normal, [list(map(round, values, digits)) for values in (centers, spreads)]
        elif name.startswith("trend."):
            unit = problem.units()[name].item()
            family, arguments = Normal, [[0.0], [float(f"{2.5 * unit:.2g}")]]
        elif (slots[name].lower >= 0).all():
            family, arguments = LogNormal, [[round(math.log(center), 1) for center in centers], [1] * len(centers)]  # type: ignore[assignment]
        else:
            raise InputError(f"{name} has no default prior, since it may be negative; give it one")
        priors[name] = family(*torch.tensor(arguments, dtype=torch.float64).reshape(2, *slots[name].shape))
    return priors
