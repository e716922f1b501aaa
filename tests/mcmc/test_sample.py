"""The interface: results, starts, bad input, and diagnostics."""

import copy
import os
import subprocess
import sys

import gpytorch
import numpy as np
import pytest
import torch
from oracles import matern, rbf, scaled
from torch import distributions as d

import torchdpp as td
from torchdpp.mcmc import sampler


def test_shapes_seeds_and_no_side_effects(capsys):
    model = td.VariationalDPP(rbf([0.5, 0.7]), td.GaussianMeasure([0, 0], 1, mass=10))
    pattern = torch.tensor([[0.0, 1.0], [1.0, -0.5], [-1.0, 0.0]], requires_grad=True)
    priors = {"lengthscale": d.LogNormal(torch.zeros(2), 1.0), "scale": d.LogNormal(0.0, 1.0), "mass": d.Chi2(9.0)}
    before, rng = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    posterior = td.mcmc.sample(model, [pattern], priors, 30, 3, 7, warmup=10, progress=True)
    assert "Sampling" in capsys.readouterr().err and posterior.priors == priors and posterior.warmup == 10
    assert {name: v.shape[2:] for name, v in posterior.samples.items()} == {
        "mass": (),
        "scale": (2,),
        "lengthscale": (2,),
    }
    assert posterior.samples["mass"].shape == posterior.accepted.shape == posterior.inducing_points.shape == (3, 30)
    assert torch.equal(posterior.accepted[:, 1:], posterior.samples["mass"].diff() != 0)
    assert len(posterior.samples["mass"][:, 0].unique()) == len(posterior.acceptance_rate) == 3
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    assert all(p.requires_grad for p in model.parameters()) and torch.equal(rng, torch.get_rng_state())
    with torch.inference_mode():
        fewer = td.mcmc.sample(model, [pattern], dict(reversed(priors.items())), 20, 2, 7, warmup=10)
    assert torch.equal(fewer.samples["scale"], posterior.samples["scale"][:2, :20])
    other = td.mcmc.sample(model, [pattern], priors, 30, 3, 8, warmup=10)
    assert not torch.equal(other.samples["mass"], posterior.samples["mass"])


def test_the_parts_of_a_sum_are_sampled_by_their_paths():
    model = td.VariationalDPP(scaled(rbf(0.2), 1.0) + matern(0.5), td.CountingMeasure(np.linspace(0, 1, 9)))
    priors = {"kernels.1.lengthscale": d.Uniform(0.4, 0.6), "outputscale": d.Uniform(2.0, 3.0)}
    samples = td.mcmc.sample(model, [[0, 4, 8]], priors, 10, 1, warmup=0).samples
    assert all(prior.support.check(samples[name]).all() for name, prior in priors.items())


@pytest.fixture
def starts(monkeypatch):
    """The values (chains, d) that the last run began at."""
    found = []
    monkeypatch.setattr(sampler, "_run", lambda chains, *_: found.append([c.cursor.state.values for c in chains]))
    return lambda *problem, **options: td.mcmc.sample(*problem, **options) and np.array(found[-1])


def test_starts_scatter_at_the_scale_of_the_data_unless_given(toy, starts):
    model, patterns, priors = toy
    mass, scale, lengthscale = starts(model, [np.array(patterns[0]) * 1000], priors, chains=8).T
    assert ((mass > 200) & (mass < 2000)).all() and np.log(scale).std() > 0.2
    assert (abs(np.log(scale / 2000)) < 2).all() and (abs(np.log(lengthscale / 300)) < 2).all()
    assert np.allclose(starts(*toy, start="model"), [1000, 2**0.5, 0.5**0.5])
    mass, scale, lengthscale = starts(*toy, chains=2, start={"mass": [300, 400], "scale": 2}).T
    assert np.allclose([mass, scale], [[300, 400], [2, 2]]) and lengthscale[0] != lengthscale[1]


GAP = d.MixtureSameFamily(d.Categorical(torch.ones(2)), d.Uniform(torch.tensor([1.0, 5]), torch.tensor([2.0, 6])))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"priors": {"alpha": d.Normal(0.0, 1.0)}},
            "'alpha', which is not a parameter; .* mass, loc, scale, lengthscale",
        ),
        ({"priors": {}}, "at least one parameter"),
        ({"priors": {"mass": 3.0}}, "must be a torch.distributions.Distribution"),
        ({"priors": {"mass": d.Poisson(3.0)}}, "density on an interval"),
        ({"priors": {"mass": d.LogNormal(torch.zeros(2), 1.0)}}, r"has shape \(2,\), but the parameter has shape \(\)"),
        ({"priors": {"mass": d.Uniform(0.0, torch.inf)}}, "uniform over an infinite range"),
        ({"priors": {"mass": d.TransformedDistribution(d.Normal(0.0, 1.0), d.AbsTransform())}}, "mass has no density"),
        ({"priors": {"scale": gpytorch.priors.UniformPrior(-1, 1, transform=torch.log)}}, "leaves out the Jacobian"),
        ({"priors": {"scale": d.Uniform(-2.0, -1.0)}}, "must lie between 0 and inf"),
        ({"priors": {"lengthscale": d.Uniform(500.0, 600.0)}}, "cannot start at lengthscale=.*too long"),
        ({"start": {"mass": 100}}, "start of mass, 100, is outside its prior's support.*between 200 and 2000"),
        ({"start": {"scale": 1e9}}, "outside its prior's support"),
        ({"start": "model", "priors": {"mass": d.Uniform(1.0, 2.0)}}, "outside its prior's support"),
        ({"start": {"mass": 3}, "priors": {"mass": GAP}}, "the density there is zero"),
        ({"start": {"loc": 0}}, "only mass, scale, lengthscale have a prior"),
        ({"start": {"mass": [300, 400, 500]}}, "must have shape"),
        ({"start": {"mass": float("nan")}}, "must be finite"),
        ({"start": "prior"}, "start must be"),
        ({"realizations": []}, "no realizations"),
        ({"realizations": [[1.0, 2.0, 1.0]]}, "rows 0 and 2 of realization 0 are the same point"),
        ({"model": gpytorch.kernels.RBFKernel()}, "must be a VariationalDPP"),
        ({"model": td.LowRankDPP(20, 4), "realizations": [[0, 1]]}, "this model has none"),
        ({"steps": 0}, "steps must be"),
        ({"steps": 10**12}, "would need about"),
        ({"chains": 1.5}, "chains must be"),
        ({"seed": -1}, "seed must be"),
        ({"warmup": -1}, "warmup must be"),
        ({"method": "ideal"}, "method must be"),
        ({"resume": True}, "needs the checkpoint"),
    ],
)
def test_bad_input_is_named(toy, change, message):
    arguments = dict(zip(("model", "realizations", "priors"), toy, strict=True), steps=1, warmup=0)
    with pytest.raises(td.InputError, match=message):
        td.mcmc.sample(**arguments | change)


def test_a_method_that_does_not_apply_is_refused(finite):
    with pytest.raises(td.InputError, match="method='grid' needs a continuous measure"):
        td.mcmc.sample(*finite, method="grid")
    model = td.VariationalDPP(rbf(1.0), td.UniformMeasure([(0, 1)]))
    with pytest.raises(td.InputError, match="method='exact' needs"):
        td.mcmc.sample(model, [[0.5]], {"mass": d.Exponential(1.0)}, method="exact")


def test_a_model_with_no_likelihood_is_refused():
    thinned = td.spatial.GaussianDPP(intensity=10, alpha=0.05, dim=2).thinned(lambda points: points[..., 0])
    with pytest.raises(td.InputError, match="with or without a trend, not ThinnedDPP"):
        td.mcmc.sample(thinned, [[(0.5, 0.5)]], {"alpha": d.Uniform(0.0, 0.1)})


def test_a_subset_beyond_the_kernels_rank_is_named():
    model = td.VariationalDPP(gpytorch.kernels.LinearKernel(), td.CountingMeasure([(1, 0), (0, 1), (1, 1.0)]))
    with pytest.raises(td.InputError, match="realization 1 has 3 items, which is impossible at the kernel's rank of 2"):
        td.mcmc.sample(model, [[0], [0, 1, 2]], {"variance": d.Exponential(1.0)})


def posterior_with(draws):
    moved = torch.ones(draws.shape[:2], dtype=torch.bool)
    return td.mcmc.Posterior({"x": draws}, moved, moved.long(), ~moved, {}, 0)


def test_the_summary_tells_mixed_chains_from_stuck_ones():
    draws = torch.randn(4, 500, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    draws[..., 1] *= 1e-20
    draws[0, :, 2] += 3
    draws[..., 3] = 1
    table = posterior_with(draws).summary(probability=0.9)
    assert list(table.index) == ["x[0]", "x[1]", "x[2]", "x[3]"]
    assert table.loc["x[0]", ["mean", "sd", "lower", "upper"]].tolist() == pytest.approx(
        [0, 1, -1.645, 1.645], abs=0.15
    )
    assert table.ess_bulk[:2].tolist() == pytest.approx([2000, 2000], rel=0.2) and (table.r_hat[:2] < 1.01).all()
    assert table.mcse_mean["x[1]"] / 1e-20 == pytest.approx(2000**-0.5, rel=0.2)
    assert table.r_hat["x[2]"] > 1.3 and np.isnan(table.ess_bulk["x[3]"])
    assert posterior_with(draws[:1, :499, 0].cumsum(dim=1)).summary().r_hat["x"] > 1.1
    data = posterior_with(draws).to_arviz()
    assert np.array_equal(data.posterior["x"], draws) and data.sample_stats["accepted"].all()


def test_the_summary_says_what_it_lacks(monkeypatch):
    with pytest.raises(td.InputError, match=r"too few steps.*at least 20.*there are 3"):
        posterior_with(torch.ones(4, 3)).summary()
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(td.InputError, match='posterior extra; run pip install "arviz>='):
        posterior_with(torch.ones(4, 30)).summary()


@pytest.mark.slow
def test_importing_arviz_gives_no_notice_and_leaves_no_file(tmp_path):
    import matplotlib

    # Matplotlib's font cache stays where it is, since building it anew is slow.
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    code = (
        "import platformdirs; from torchdpp.mcmc.posterior import import_arviz; real = platformdirs.user_cache_dir; "
        "import_arviz(); assert platformdirs.user_cache_dir is real"
    )
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True, check=True)
    assert "ArviZ" not in done.stderr and not list(tmp_path.glob("arviz*"))
