"""A stored file for every kind of model that can be saved. The files under format-2 are never written again."""

import inspect
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, priors
from oracles import assert_holds, box_log_likelihood
from torch import nn

import torchdpp as td
from torchdpp.measures.base import Measure
from torchdpp.spatial.families import FAMILIES
from torchdpp.storage import kernels as kernel_tables
from torchdpp.storage import models, networks

HERE = Path(__file__).parent
KEPT = HERE / "format-2" / "kinds.pt"
ITEMS = np.cos(np.arange(1.0, 13.0) ** 2).reshape(6, 2)
SUBSETS, PATTERNS = [[0, 3], [4], []], [[(0.2, 0.3), (0.7, 0.9)], []]
SQUARE = [(0, 1), (0, 1)]


class Warped(kernels.RBFKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1**3, x2**3, **params)


class Halving(nn.Linear):
    def forward(self, rows):
        return super().forward(rows) / 2


def filled(module):
    """Every parameter gets values of its own, so that none can be lost or swapped unnoticed."""
    with torch.no_grad():
        for index, parameter in enumerate(module.double().parameters()):
            steps = torch.arange(parameter.numel(), dtype=torch.float64).view_as(parameter)
            parameter.copy_(0.7 * torch.cos(1 + 2.3 * index + 1.7 * steps) - 0.3)
    return module


def on_items(kernel, inducing="exact", **options):
    return td.VariationalDPP(filled(kernel), td.CountingMeasure(ITEMS, **options), inducing)


def in_square(kernel, inducing="auto"):
    return td.VariationalDPP(filled(kernel), td.UniformMeasure(SQUARE, 5.0), inducing)


def every_layer():
    activations = [nn.Dropout(0.3), nn.ELU(0.5), nn.GELU("tanh"), nn.Identity(), nn.LeakyReLU(0.2), nn.SiLU()]
    rest = nn.Sequential(nn.Tanh(), nn.Softplus(2, 5), nn.Sigmoid(), nn.Linear(3, 2, bias=False))
    return nn.Sequential(nn.Linear(2, 4), nn.ReLU(), nn.Linear(4, 3), *activations, rest)


def every_constraint():
    rules = [
        constraints.GreaterThan(0.25, torch.exp, torch.log),
        constraints.Interval(0.25, 0.75),
        constraints.LessThan(2.0),
    ]
    parts = [kernels.RBFKernel(lengthscale_constraint=rule) for rule in rules]
    # The first parameter is filled with a positive number, which a constraint that is not enforced needs.
    return kernels.ScaleKernel(
        kernels.AdditiveKernel(*parts), outputscale_constraint=constraints.Positive(transform=None)
    )


def every_prior():
    beliefs = [
        priors.GammaPrior(2.0, 3.0),
        priors.HalfCauchyPrior(2.0),
        priors.HalfNormalPrior(1.5),
        priors.LogNormalPrior(-1.0, 0.5),
        priors.NormalPrior(0.25, 2.0),
        priors.UniformPrior(0.125, 2.0),
    ]
    return kernels.ProductKernel(*(kernels.RBFKernel(lengthscale_prior=prior) for prior in beliefs))


def rough():
    return kernels.MaternKernel(1.5, active_dims=[0]) * kernels.MaternKernel(2.5, active_dims=[1])


def gaussian():
    measure = td.GaussianMeasure([0.5, 0.25], [0.25, 0.5], 5.0)
    measure.loc.requires_grad_(False)
    return measure


POINTS = (ITEMS[:4] + 1) / 2
# What was stored under each name, with the bounds on its total log-likelihood at that time.
KINDS = {
    "constant": (lambda: on_items(kernels.ConstantKernel() + kernels.RBFKernel()), -14.339469002, -14.339469002),
    "cosine": (lambda: on_items(kernels.CosineKernel(active_dims=[1])), -8.338711623, -8.338711623),
    "linear": (lambda: on_items(kernels.ScaleKernel(kernels.LinearKernel(ard_num_dims=2))), -8.765428421, -8.765428421),
    "matern": (lambda: on_items(kernels.MaternKernel(0.5, ard_num_dims=2)), -12.282634253, -12.282634253),
    "periodic": (lambda: on_items(kernels.PeriodicKernel(ard_num_dims=2)), -12.392118933, -12.392118933),
    "piecewise": (lambda: on_items(kernels.PiecewisePolynomialKernel(1)), -12.476625400, -12.476625400),
    "polynomial": (lambda: on_items(kernels.PolynomialKernel(3)), -24.855955157, -24.855955157),
    "rq": (lambda: on_items(kernels.RQKernel()), -10.215898669, -10.215898669),
    "mixture": (
        lambda: on_items(kernels.SpectralMixtureKernel(num_mixtures=2, ard_num_dims=2)),
        -13.265259413,
        -13.265259413,
    ),
    "constraints": (lambda: on_items(every_constraint()), -8.059563229, -8.059563229),
    "priors": (lambda: on_items(every_prior()), -12.476532132, -12.476532132),
    "layers": (
        lambda: on_items(td.EmbeddingKernel(every_layer(), kernels.MaternKernel(0.5))),
        -12.466539136,
        -12.466539136,
    ),
    "own classes": (lambda: on_items(Warped(), log_quality=filled(Halving(2, 1))), -10.575656914, -10.575656914),
    "low rank": (lambda: filled(td.LowRankDPP(6, 3)), -10.541904405, -10.541904405),
    "free items": (lambda: on_items(kernels.RBFKernel(), ITEMS[:3]), -14.281483770, -6.636079835),
    "grid": (
        lambda: td.VariationalDPP(filled(kernels.RBFKernel(ard_num_dims=2)), gaussian()),
        -5.022704518,
        -5.022497200,
    ),
    "refined grid": (lambda: in_square(rough()).refined(2e-4, max_inducing=100), -3.524244811, -3.524045718),
    "closed form": (
        lambda: td.VariationalDPP(filled(kernels.RBFKernel()), gaussian(), POINTS),
        -4.400168279,
        -3.234252763,
    ),
    "quadrature": (lambda: in_square(kernels.MaternKernel(1.5), POINTS), -3.264576799, -1.424288606),
}


def own_classes():
    return {"kernel": Warped(), "log_quality": Halving(2, 1)}


def opened(name):
    return td.load(KEPT, group=name, **(own_classes() if name == "own classes" else {}))


def beliefs(kernel):
    return {name: prior.log_prob(read(owner)).item() for name, owner, prior, read, _ in kernel.named_priors()}


@pytest.mark.parametrize("name", KINDS)
def test_a_stored_model_opens_whole(name):
    build, lower, upper = KINDS[name]
    model, built = opened(name), build()
    total = model(SUBSETS if isinstance(model.measure, td.CountingMeasure) else PATTERNS).sum()
    assert (total.lower.item(), total.upper.item()) == pytest.approx((lower, upper), abs=1e-6)
    assert [type(part) for part in model.modules()] == [type(part) for part in built.modules()]
    assert kernel_tables.describe_kernel(model.kernel) == kernel_tables.describe_kernel(built.kernel)
    assert model.inducing.settings() == built.inducing.settings()
    assert beliefs(model.kernel) == pytest.approx(beliefs(built.kernel))
    torch.testing.assert_close(model.state_dict(), built.state_dict(), rtol=1e-12, atol=0)
    assert [value.requires_grad for value in model.parameters()] == [
        value.requires_grad for value in built.parameters()
    ]


def test_a_stored_model_of_no_group_opens():
    model = td.load(KEPT.with_name("single.pt"))
    assert model.parameter_values() == pytest.approx({"mass": 9, "lengthscale": 0.2})
    assert_holds(model.log_prob([POINTS]), box_log_likelihood([POINTS], [1, 1], 9, 0.2))


@cache
def stored():
    """The classes in all stored models, and the text in their descriptions as (the key above, key, text)."""
    classes, words = set(), set()

    def collect(item, found, above=None, key=None):
        if isinstance(item, dict | list):
            for name, part in item.items() if isinstance(item, dict) else ((key, part) for part in item):
                collect(part, found, key, name)
        elif isinstance(item, str | bool):
            found.add((above, key, item))

    for path in HERE.glob("format-*/*.pt"):
        for entry in torch.load(path, weights_only=True)["models"]:
            own = set()
            collect(entry, own)
            words |= own
            covariates = entry.get("trend", entry).get("measure", {}).get("covariates", [])
            needs_code = any("points" in kept for _, kept in covariates) or any(
                text == "custom" and above != "quality" for above, _, text in own
            )
            if not needs_code:
                classes |= {type(part) for part in td.load(path, group=entry["group"]).modules()}
    return classes, words


def shipped(base):
    is_storable = not inspect.isabstract(base) and getattr(base, "kind", True)
    found = {base} if base.__module__.startswith("torchdpp.") and is_storable else set()
    return found.union(*map(shipped, base.__subclasses__()))


def test_every_class_that_can_be_saved_is_in_a_stored_file():
    """If this fails, save a small model with the new class to a new file, and check its values in a test."""
    tables = (kernel_tables._KERNELS, kernel_tables._CONSTRAINTS, kernel_tables._PRIORS, networks._LAYERS)
    savable = {cls for table in tables for cls, _ in table.values()} | {nn.Linear, nn.Sequential}
    savable |= shipped(Measure) | shipped(td.VariationalDPP) | shipped(td.Solver) | {*FAMILIES.values()}
    assert {td.GaussianMeasure, td.LowRankDPP} <= savable
    assert not savable - stored()[0]


def test_every_variant_of_a_description_is_in_a_stored_file():
    _, words = stored()
    assert {text for _, key, text in words if key == "transform"} == set(kernel_tables._TRANSFORMS)
    assert {("quality", "type", kind) for kind in ("fixed", "learned", "linear", "custom")} <= words
    assert {(None, "type", kind) for kind in models._KINDS} <= words
    assert {("window", "type", window.kind) for window in shipped(td.Window) - {td.BoxWindow}} <= words
    assert {("trend_network", "type", "sequential"), ("trend_network", "type", "custom")} <= words
    assert {(None, "likelihood", kind) for kind in ("window", "neighbors")} <= words
    assert ("inducing", "second_order", True) in words
    assert {("kernel", "type", "custom"), ("family", "type", "custom")} <= words
    assert {("measure", "learned", True), ("measure", "learned", False)} <= words
    assert {("inducing", "given", True), ("inducing", "given", False)} <= words
