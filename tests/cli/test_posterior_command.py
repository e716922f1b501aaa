import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import gaussian_spectrum, gram, hard_core
from scipy import integrate

from torchdpp.cli.main import main
from torchdpp.cli.posterior import report as posterior_report
from torchdpp.cli.posterior.priors import Marginal, Prior
from torchdpp.mcmc.chain import Chain

pytest.importorskip("arviz")

LINE = hard_core(6, 0.08, 0, dim=1)
OWN = ("data.path=line.csv", "measure=gaussian")
ONLY_MASS = (*OWN, "measure.loc=0.5", "measure.scale=0.3", "kernel.lengthscale=0.1")
SHORT = ("steps=30", "warmup=10", "chains=2")


@pytest.fixture(autouse=True)
def line(elsewhere):
    pd.DataFrame({"x": LINE[:, 0]}).to_csv("line.csv", index=False)
    other = 1000 * hard_core(5, 0.1, 1, dim=1)[:, 0]
    pd.DataFrame({"kind": ["$a^$"] * 6 + ["=b"] * 5, "x": [*LINE[:, 0], *other]}).to_csv("two.csv", index=False)


@pytest.fixture
def no_pictures(monkeypatch):
    """They take longer than short chains do."""
    monkeypatch.setattr(posterior_report, "figure", lambda *arguments: None)
    monkeypatch.setattr("torchdpp.cli.outputs.write_picture", lambda *arguments: None)


def posterior(*overrides, folder="out"):
    assert main(["posterior", f"output_dir={folder}", *overrides]) == 0
    contents = json.loads(Path(folder, "posterior.json").read_text(encoding="utf-8"))
    assert contents["format_version"] == 1
    return contents["posteriors"], pd.read_csv(Path(folder, "draws.csv"))


def test_the_default_data_with_short_chains(capsys):
    (entry,), draws = posterior(*SHORT)
    names = {"posterior.json", "draws.csv", "posterior.png", "config.yaml", "checkpoint.pt"}
    assert {path.name for path in Path("out").iterdir()} == names
    assert Path("out/posterior.png").read_bytes().startswith(b"\x89PNG")
    assert list(draws) == ["chain", "draw", "mass", "lengthscale", "accepted", "inducing_points", "undecided"]
    assert draws[["chain", "draw"]].to_numpy().tolist() == [[c, d] for c in (1, 2) for d in range(1, 31)]
    for name, row in entry["parameters"].items():
        expected = [draws[name].mean(), draws[name].std(), *draws[name].quantile([0.025, 0.975])]
        assert [row[key] for key in ("mean", "sd", "lower", "upper")] == pytest.approx(expected)
    assert entry["mixed"] is False and entry["points"] == 138 and entry["parameters"]["mass"]["default_prior"]
    printed = capsys.readouterr()
    # 1.5 times the 138 points is exp(5.3).
    assert "default prior lognormal:5.3:1, 95% within [28, 1422]" in printed.out
    assert "NOT MIXED" in printed.out and "output_dir=out resume=true steps=120" in printed.out
    assert "arviz" not in printed.out and not printed.err


def test_the_table_agrees_with_numerical_integration(capsys, no_pictures):
    (entry,), _ = posterior(*ONLY_MASS, "prior.mass=gamma:3:0.1", "steps=3000", "warmup=300", "chains=2")
    mass = np.linspace(0.01, 300, 6000)
    log_normalizer = np.log1p(mass[:, None] * gaussian_spectrum(1, [0.1], [0.3])).sum(axis=1)
    weights = np.exp((len(LINE) + 2) * np.log(mass) - 0.1 * mass - log_normalizer)
    mean = np.average(mass, weights=weights)
    row = entry["parameters"]["mass"]
    assert abs(row["mean"] - mean) < 4 * row["mcse_mean"] < 0.1 * mean
    assert row["sd"] == pytest.approx(np.average((mass - mean) ** 2, weights=weights) ** 0.5, rel=0.12)
    assert entry["fixed"] == pytest.approx({"loc": 0.5, "scale": 0.3, "lengthscale": 0.1})
    assert entry["mixed"] is True and (row["prior"], row["default_prior"]) == ("gamma:3:0.1", False)
    printed = capsys.readouterr().out
    assert "Warning" not in printed and f"{row['r_hat']:.3f}" in printed


@pytest.mark.parametrize(
    "prior",
    [
        ("uniform", (-1, 3)),
        ("loguniform", (0.5, 4)),
        ("normal", (1, 2)),
        ("lognormal", (1, 0.5)),
        ("halfnormal", (2,)),
        ("halfcauchy", (2,)),
        ("exponential", (2,)),
        ("gamma", (3, 2)),
    ],
)
def test_the_prior_that_is_shown_is_the_one_sampled_under(prior):
    marginal = Marginal(*prior, 0, np.inf)
    low, high = marginal.interval(0.8)
    assert low > 0 and integrate.quad(marginal.density, low, high)[0] == pytest.approx(0.8)
    places = np.linspace(low, high, 5)
    density = Prior([marginal], (), False).distribution().log_prob(torch.from_numpy(places)).exp().numpy()
    assert marginal.density(places) * marginal.share == pytest.approx(density)


def test_a_prior_for_each_axis(no_pictures):
    pd.DataFrame(hard_core(8, 0.15, 0) * [1, 1000] + [0, 5e6], columns=["x", "y"]).to_csv("plane.csv", index=False)
    priors = ("prior.lengthscale=[uniform:0.05:0.1,uniform:50:100]", "prior.mass='LogUniform(5, 50)'")
    model = ("data.path=plane.csv", "measure=gaussian", "kernel.anisotropic=true")
    (entry,), draws = posterior(*model, *priors, "start.lengthscale=[0.06,90]", *SHORT)
    assert draws["lengthscale[0]"].between(0.05, 0.1).all() and draws["lengthscale[1]"].between(50, 100).all()
    assert entry["parameters"]["mass"]["prior"] == "loguniform:5:50"
    _, center, spread = entry["parameters"]["loc[1]"]["prior"].split(":")
    y = pd.read_csv("plane.csv")["y"]
    assert [float(center), float(spread)] == pytest.approx([y.mean(), y.std()], abs=5)


@pytest.mark.slow
def test_an_interrupted_run_of_groups_keeps_its_draws_and_resumes(monkeypatch, capsys):
    groups = ("data.path=two.csv", "data.group=kind", "measure=gaussian", "measure.mass=10", *SHORT)
    advance = Chain.advance

    def interrupted(chain, target, guess):
        if chain.cursor.step == 22 and len(target.realizations[0]) == 5:
            raise KeyboardInterrupt
        advance(chain, target, guess)

    with monkeypatch.context() as patch:
        patch.setattr(Chain, "advance", interrupted)
        assert main(["posterior", "output_dir=out", *groups]) == 130
    assert "84 draws so far" in capsys.readouterr().err
    kept = pd.read_csv("out/draws.csv")
    assert kept["group"].value_counts().to_dict() == {"$a^$": 60, "'=b": 24}

    for change, message in [("prior.scale=halfnormal:500", "other priors"), ("seed=1", "seed=0")]:
        assert main(["posterior", "output_dir=out", *groups, "resume=true", change]) == 2
        assert message in capsys.readouterr().err
    assert main(["posterior", "output_dir=out", *OWN, "resume=true"]) == 2
    assert "other groups" in capsys.readouterr().err
    assert main(["posterior", "output_dir=out", *groups]) == 2
    assert "holds earlier results" in capsys.readouterr().err
    pd.testing.assert_frame_equal(pd.read_csv("out/draws.csv"), kept)

    entries, draws = posterior(*groups, "resume=true")
    assert {path.name for path in Path("out").glob("*.png")} == {"posterior-1.png", "posterior-2.png"}
    assert len(draws.merge(kept)) == len(kept)
    assert [entry["group"] for entry in entries] == ["$a^$", "=b"]
    assert entries[0]["parameters"]["scale"]["upper"] < 10 < entries[1]["parameters"]["scale"]["lower"]
    monkeypatch.setattr("torchdpp.cli.outputs.write_picture", lambda *arguments: None)
    again, whole = posterior(*groups, folder="whole")
    assert again == entries and whole.equals(draws)


def test_more_steps_extend_the_chains(no_pictures):
    _, first = posterior(*ONLY_MASS, *SHORT)
    _, longer = posterior(*ONLY_MASS, *SHORT, "steps=50", "resume=true")
    assert len(longer) == 100 and len(longer.merge(first)) == 60


def test_a_step_left_open_stops_the_run_or_is_reported(capsys, no_pictures):
    coarse = ("data.path=line.csv", "data.window=[[0,1]]", "kernel.lengthscale=0.05", "max_inducing=2", *SHORT)
    assert main(["posterior", "output_dir=out", *coarse]) == 2
    assert "cannot be decided" in capsys.readouterr().err
    (entry,), draws = posterior(*coarse, "undecided=warn", "resume=true")
    assert entry["undecided"] == draws["undecided"].sum() > 0
    assert "the draws are approximate" in capsys.readouterr().out


@pytest.mark.slow
def test_subsets(capsys, no_pictures):
    pd.DataFrame({"id": list("abcdef"), "size": LINE[:, 0]}).to_csv("items.csv", index=False)
    baskets = ["ab", "cd", "ace", "bf", "e", "df", "ad", "bce"]
    rows = [(number, item) for number, basket in enumerate(baskets) for item in basket]
    pd.DataFrame(rows, columns=["basket", "item"]).to_csv("baskets.csv", index=False)
    data = ("data=subsets", "data.path=baskets.csv", "data.features=items.csv")
    fixed = ("kernel.lengthscale=0.1", "prior.outputscale=exponential:1")
    (entry,), _ = posterior(*data, *fixed, "steps=500", "warmup=100", "chains=1")
    scale = np.linspace(0.01, 10, 2000)
    log_normalizer = np.log1p(scale[:, None] * np.linalg.eigvalsh(gram(LINE, LINE, 0.1))).sum(axis=1)
    weights = np.exp(len(rows) * np.log(scale) - scale - len(baskets) * log_normalizer)
    row = entry["parameters"]["outputscale"]
    assert abs(row["mean"] - np.average(scale, weights=weights)) < 4 * row["mcse_mean"] < row["sd"]
    for extra, message in [(data[:2], "too many to sample"), ((*data, "measure.quality=item"), "learns more")]:
        assert main(["posterior", "output_dir=other", *extra]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["+prior.length=uniform:0:1"], "prior.length is set, but the model has no such parameter; it has mass, loc"),
        (["prior.kappa=uniform:0:1"], "prior.kappa is set, but the model has no such parameter"),
        (["measure.mass=3", "prior.mass=uniform:1:9"], "holds it fixed"),
        (["prior.mass=12"], "is not a prior; write one of uniform:LOW:HIGH"),
        (["prior.mass=uniform:1"], "must be of the form uniform:LOW:HIGH"),
        (["prior.mass=uniform:9:1"], "LOW must be below HIGH"),
        (["prior.mass=normal:1:nan"], "SCALE must be finite and positive"),
        (["prior.mass=uniform:-2:-1"], "has no weight between 0 and inf"),
        (["prior.mass=uniform:5:9", "start.mass=10"], "start of mass, 10, is outside its prior's support"),
        (["data.path=two.csv", "data.group=kind", "prior.lengthscale=uniform:1e5:1e6"], "group '$a^$': the chains"),
        (["~seed"], "the config has no seed"),
        (["steps=19"], "too few for R-hat"),
        (["probability=95"], "must be below 1"),
        (["data.holdout_every=2"], "uses all the data"),
        ([*ONLY_MASS[2:], "measure.mass=3"], "nothing to sample"),
        (["resume=true"], "no checkpoint"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(overrides, message, capsys):
    assert main(["posterior", *OWN, *overrides]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and printed.err.count("\n") == 1
    assert not printed.out and not Path("outputs").exists()


@pytest.mark.parametrize(("center", "unit"), [(1.7e12, 1000.0), (2e-5, 1e-10), (0.0, 1e-12), (300.0, 1.0)])
def test_the_table_resolves_an_interval_far_from_zero(center, unit):
    row = {"mean": center, "sd": unit, "lower": center - 2 * unit, "upper": center + 2 * unit}
    entry = {"parameters": {"loc": row | {"r_hat": 1.0, "ess_bulk": 500, "ess_tail": 500}}, "probability": 0.95}
    entry |= {"chains": 1, "draws": 900, "warmup": 0, "acceptance_rate": [0.25], "undecided": 0, "mixed": True}
    cells = posterior_report.table(entry).splitlines()[1].split()[1:5]
    assert [float(cell.strip("[,]")) for cell in cells] == pytest.approx(list(row.values()), rel=0, abs=unit / 10)


def test_without_arviz(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "arviz", None)
    assert main(["posterior"]) == 2
    assert 'pip install "arviz>=' in capsys.readouterr().err and not Path("outputs").exists()
