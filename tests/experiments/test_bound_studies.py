import numpy as np
import pandas as pd
import pytest
import torch
from oracles import gaussian_spectrum, gram, rbf, shared_file
from scipy import stats

import torchdpp as td

# Mass, lengthscales, location, scales and log-likelihood at the maximum, from the closed-form eigenvalues.
PYRAMIDAL = {
    "control": (65.8341, 0.0311945, 0.0329224, 0.476925, 0.47605, 0.274632, 0.258541, 1802.793376),
    "schizoaffective": (50.1969, 0.0287098, 0.0251931, 0.476116, 0.439667, 0.277154, 0.26717, 1030.871251),
    "schizophrenic": (40.7112, 0.037569, 0.0466652, 0.483419, 0.487637, 0.284374, 0.270739, 746.55769),
}
PARAMETERS = ["mass", *(f"{name}_{axis}" for name in ("lengthscale", "loc", "scale") for axis in (1, 2))]


@pytest.fixture
def study(load):
    return lambda name: load(name)[0]


@pytest.fixture
def run(load, tmp_path):
    """Runs a study, and returns the folders of all runs so far."""

    def run_study(name, *overrides):
        module, config = load(name, *overrides)
        module.main(config)
        return sorted((tmp_path / "out").iterdir())

    return run_study


def log_likelihood(patterns, mass, lengthscale, loc, scale):
    numerators = [
        np.linalg.slogdet(gram(points, points, lengthscale))[1]
        + len(points) * np.log(mass)
        + stats.norm.logpdf(points, loc, scale).sum()
        for points in patterns
    ]
    return sum(numerators) - len(patterns) * np.log1p(gaussian_spectrum(mass, lengthscale, scale)).sum()


@pytest.mark.slow
def test_pyramidal_limits_are_the_maxima_and_do_not_separate_the_groups(study):
    module = study("pyramidal_groups")
    groups = td.data.read_patterns(shared_file("pyramidal.csv"), realization="subject", group="group")
    runs = pd.DataFrame([{"group": group.name} | module.fit_on_grid(group.realizations, 1e-3) for group in groups])
    for row in runs.to_dict("records"):
        *parameters, maximum = PYRAMIDAL[row["group"]]
        assert [row[name] for name in PARAMETERS] == pytest.approx(parameters, rel=2e-3)
        assert row["lower"] - 1e-4 <= maximum <= row["upper"] + 1e-4 <= maximum + 2e-3
    errors = np.sqrt(runs[["covariance_1_1", "covariance_2_2"]].to_numpy())
    assert (errors.min().round(2), errors.max().round(2)) == (0.16, 0.24)
    assert module.equality_test(list(module.estimates(runs).values()))[2] > 0.05


def test_the_test_of_equal_groups_is_a_z_test_for_two(study):
    groups = [(np.array([0.1]), np.array([[0.09]])), (np.array([1.1]), np.array([[0.16]]))]
    assert study("pyramidal_groups").equality_test(groups) == pytest.approx((4, 1, 2 * stats.norm.sf(2)))


@pytest.mark.slow
def test_group_study_on_a_file_of_ones_own(run, study, tmp_path):
    model = td.VariationalDPP(rbf(0.4), td.GaussianMeasure(3.0, 1.0, 12.0))
    draws = [points.numpy() for points in model.sample_points(12, generator=torch.Generator().manual_seed(0))]
    groups = {"NA": draws[:6], "$2^$": draws[6:]}
    rows = [(name, f"{name}{i}", x) for name in groups for i, points in enumerate(groups[name]) for x in points[:, 0]]
    pd.DataFrame(rows, columns=["kind", "plot", "x"]).to_csv(tmp_path / "own.csv", index=False)
    data = (f"data.path='{tmp_path / 'own.csv'}'", "data.group=kind", "data.realization=plot")
    (folder,) = run("pyramidal_groups", *data, "points=[6,24]", "iterations=[10,25]")

    runs = pd.read_csv(folder / "runs.csv", keep_default_na=False, na_values="").set_index(["group", "m"])
    for (name, _), row in runs.iterrows():
        values = [[row[f"{key}_1"]] for key in ("lengthscale", "loc", "scale")]
        assert row["lower"] - 1e-6 <= log_likelihood(groups[name], row["mass"], *values) <= row["upper"] + 1e-6
    for name in groups:
        coarse, fine, limit = (runs.loc[name, m] for m in (6, 24, np.inf))
        assert coarse["lower"] < fine["lower"] == pytest.approx(limit["lower"], abs=0.05)
        assert fine["gamma_1"] == pytest.approx(limit["gamma_1"], rel=0.05)

    # The variance of log γ, from second differences of the closed form, in which log γ is a coordinate.
    def at(theta):
        mass, gamma, scale = np.exp(theta[:3])
        return log_likelihood(groups[name], mass, [gamma * scale], theta[3:], [scale])

    best, steps = np.array([*np.log(limit[["mass", "gamma_1", "scale_1"]].tolist()), limit["loc_1"]]), np.eye(4) / 1e3
    curvature = [
        [at(best + a - b) + at(best - a + b) - at(best + a + b) - at(best - a - b) for a in steps] for b in steps
    ]
    assert limit["covariance_1_1"] == pytest.approx(4e-6 * np.linalg.inv(curvature)[1, 1], rel=0.01)

    inducing = pd.read_csv(folder / "inducing.csv", keep_default_na=False, na_values="")
    assert inducing.groupby(["group", "stage", "m"]).size().tolist() == [6, 24] * 4
    assert not np.allclose(*(points["x"] for _, points in inducing.groupby("stage")))
    made = {path: path.read_bytes() for path in [*folder.glob("*.png"), folder / "tables.md"]}
    for path in made:
        path.unlink()
    assert run("pyramidal_groups", f"redraw='{folder}'") == [folder]
    assert len(made) == 4 and all(path.read_bytes() == contents for path, contents in made.items())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ((), "no data file is given.*data.path=pyramidal.rda"),
        (("data.path=absent.rda",), "absent.rda"),
        (("points=[100,50]",), "points must rise"),
        (("iterations=[5]",), "one for each m"),
        (("redraw=absent",), "absent does not hold a run"),
    ],
)
def test_group_study_refuses_in_a_line(run, tmp_path, overrides, message):
    with pytest.raises(SystemExit, match=message):
        run("pyramidal_groups", *overrides)
    assert not (tmp_path / "out").exists()


@pytest.fixture
def toy(load):
    pytest.importorskip("arviz")
    return load("toy_posterior")


def test_the_toy_marginal_is_the_diagonal_of_the_marginal_kernel(toy):
    module, config = toy
    x, step = np.linspace(-10, 10, 401, retstep=True)
    root = np.sqrt(1000 * stats.norm.pdf(x, 0, np.sqrt(2)) * step)
    kernel = root[:, None] * np.exp(-np.square(x[:, None] - x)) * root
    diagonal = np.linalg.solve(np.eye(len(x)) + kernel, kernel).diagonal()
    assert diagonal.sum() == pytest.approx(12.56, abs=1e-3)
    assert module.true_model(config).expected_size().lower.item() == pytest.approx(diagonal.sum(), abs=1e-3)
    assert module.one_point_marginal(x, config) == pytest.approx(diagonal / diagonal.sum() / step, abs=1e-8)


def test_the_toy_pattern_tells_of_alpha_and_epsilon_but_not_kappa(toy):
    module, config = toy
    points, priors = module.simulated(config), module.priors(config)
    assert points.shape == (13, 1)
    ends = torch.stack([priors["scale"].base_dist.low, priors["scale"].base_dist.high]).exp()
    assert (-(2 * ends**2).log() / 2).tolist() == pytest.approx([10, -10])
    posterior = td.mcmc.sample(module.true_model(config), [points], priors, 4000, 1, method="exact")
    draws = module.in_symbols({name: values[0].numpy() for name, values in posterior.samples.items()})
    assert stats.kstest(draws["kappa"], stats.uniform(200, 1800).cdf).statistic < 0.2
    assert draws["kappa"].std() == pytest.approx(1800 / 12**0.5, rel=0.15)
    for name in ("alpha", "epsilon"):
        logs = np.log(draws[name] / config.truth[name])
        assert logs.std() < 0.2 and abs(logs.mean()) < 3 * logs.std()


@pytest.mark.slow
def test_toy_study_repeats_the_ideal_chain(toy, run):
    pytest.importorskip("cma")
    (folder,) = run("toy_posterior", "steps=25", "warmup=15", "fits=2", "max_epochs=1", "points=8")
    draws = dict(list(pd.read_csv(folder / "runs.csv").groupby("run")))
    module, columns = toy[0], ["kappa", "alpha", "epsilon", "accepted"]
    ideal, free, grid, other = (draws[name] for name in module.RUNS)
    assert 0 < ideal["accepted"].sum() < 25 and not ideal["m"].any()
    assert free["m"].max() >= 20 and not (free["m"] % 10).any()
    for chain in (free, grid):
        assert chain[columns].to_numpy().tolist() == ideal[columns].to_numpy().tolist()
    assert other["alpha"].tolist() != ideal["alpha"].tolist()
    assert pd.read_csv(folder / "points.csv")["kind"].value_counts().to_dict() == {"data": 13, "inducing points": 8}
    fits = pd.read_csv(folder / "fits.csv")
    assert fits["alpha"].nunique() == 3 and fits["lower"].idxmax() == 0
    tables = (folder / "tables.md").read_text(encoding="utf-8")
    assert tables.count("| 25 of 25 |") == 2
    (folder / "study-toy.png").unlink()
    assert run("toy_posterior", f"redraw='{folder}'") == [folder]
    assert (folder / "study-toy.png").is_file() and (folder / "tables.md").read_text(encoding="utf-8") == tables
