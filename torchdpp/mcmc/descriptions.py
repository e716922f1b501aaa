"""Priors as plain data, for a checkpoint. A name in a file only ever selects from the table here."""

from typing import Any

from torch import Tensor, distributions
from torch.distributions import Distribution, transforms

# Each class, with the constructor arguments that it keeps as attributes.
_ARGUMENTS: dict[type, tuple[str, ...]] = {
    distributions.Beta: ("concentration1", "concentration0"),
    distributions.Categorical: ("probs",),
    distributions.Cauchy: ("loc", "scale"),
    distributions.Chi2: ("df",),
    distributions.Exponential: ("rate",),
    distributions.FisherSnedecor: ("df1", "df2"),
    distributions.Gamma: ("concentration", "rate"),
    distributions.Gumbel: ("loc", "scale"),
    distributions.HalfCauchy: ("scale",),
    distributions.HalfNormal: ("scale",),
    distributions.Independent: ("base_dist", "reinterpreted_batch_ndims"),
    distributions.InverseGamma: ("concentration", "rate"),
    distributions.Kumaraswamy: ("concentration1", "concentration0"),
    distributions.Laplace: ("loc", "scale"),
    distributions.LogNormal: ("loc", "scale"),
    distributions.MixtureSameFamily: ("mixture_distribution", "component_distribution"),
    distributions.MultivariateNormal: ("loc", "covariance_matrix"),
    distributions.Normal: ("loc", "scale"),
    distributions.Pareto: ("scale", "alpha"),
    distributions.StudentT: ("df", "loc", "scale"),
    distributions.TransformedDistribution: ("base_dist", "transforms"),
    distributions.Uniform: ("low", "high"),
    distributions.Weibull: ("scale", "concentration"),
    transforms.AffineTransform: ("loc", "scale", "event_dim"),
    transforms.ComposeTransform: ("parts",),
    transforms.ExpTransform: (),
    transforms.PowerTransform: ("exponent",),
    transforms.SigmoidTransform: (),
    transforms.SoftplusTransform: (),
}
_CLASSES = {kind.__name__: kind for kind in _ARGUMENTS}


def describe_prior(prior: Distribution) -> dict[str, Any] | None:
    """Plain data from which :func:`build_prior` makes the same distribution; None for one of another kind."""
    try:
        return _describe(prior)
    except KeyError:
        return None


def _describe(item: Any) -> Any:
    if isinstance(item, Tensor):
        return item.detach().to("cpu", copy=True)
    if isinstance(item, int | float):
        return item if isinstance(item, int) else float(item)
    if isinstance(item, list):
        return [_describe(part) for part in item]
    kind = type(item)
    if kind.__module__.startswith("gpytorch.priors"):
        kind = _CLASSES[kind.__name__.removesuffix("Prior")]
    return {"type": kind.__name__, "arguments": [_describe(getattr(item, name)) for name in _ARGUMENTS[kind]]}


def build_prior(description: Any) -> Any:
    if isinstance(description, list):
        return [build_prior(part) for part in description]
    if isinstance(description, dict):
        return _CLASSES[description["type"]](*build_prior(description["arguments"]))
    return description
