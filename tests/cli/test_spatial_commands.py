import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from laws import seeded
from oracles import rbf

import torchdpp as td
from torchdpp.cli.main import main
from torchdpp.spatial import BesselDPP, GaussianDPP, MaternDPP

SQUARE = [(0, 1), (0, 1)]
DRAW = ("process=gaussian", "process.intensity=100", "process.alpha=0.05", "window=[[0,1],[0,1]]")
RELEASED_KEYS = {
    *("group", "parameters", "log_likelihood", "converged", "message", "expected_size", "poisson_log_likelihood"),
    *("gain_over_poisson", "repulsion", "validation_log_likelihood", "patterns", "points", "columns", "window"),
    *("window_source", "method", "inducing_shape", "epochs", "notes"),
}


@pytest.fixture
def no_picture(monkeypatch):
    for name in ("fit.stationary.draw_report", "outputs.write_picture"):
        monkeypatch.setattr(f"torchdpp.cli.{name}", lambda *_, **__: None)


def fit(*overrides, folder="fit"):
    assert main(["fit", f"output_dir={folder}", *overrides]) == 0
    return json.loads(Path(folder, "result.json").read_text())["fits"]


def sample(*overrides, folder="draws"):
    assert main(["sample", f"output_dir={folder}", *overrides]) == 0
    return torch.from_numpy(np.loadtxt(Path(folder, "samples.csv"), delimiter=",", skiprows=1)[:, 1:])


def holds(pair, value, slack=0.0):
    return pair["lower"] - slack <= value <= pair["upper"] + slack


@pytest.mark.slow
def test_the_caveolae_are_fitted_and_then_sampled_in_their_window(capsys):
    (entry,) = fit("process=gaussian")
    assert {path.name for path in Path("fit").iterdir()} == {"result.json", "model.pt", "config.yaml", "report.png"}
    assert entry.keys() >= RELEASED_KEYS and entry["converged"] and entry["repulsion"]
    # From Fourier sums at the exact differences, taken to convergence.
    assert entry["parameters"] == pytest.approx({"intensity": 138 / 500**2, "alpha": 18.589}, rel=1e-3)
    assert holds(entry["log_likelihood"], -1162.564142)
    assert "95% interval" in capsys.readouterr().out
    model = td.load("fit/model.pt")
    for end in ("lower", "upper"):
        value = model.with_parameters(alpha=entry["intervals"]["alpha"][end]).log_prob(td.data.caveolae().realizations)
        assert value.item() == pytest.approx(-1162.564142 - 3.841459 / 2, abs=2e-3)
    expected = torch.cat(model.sample_points(2, entry["window"], generator=seeded(4)))
    assert torch.equal(sample("model=fit/model.pt", "count=2", "seed=4"), expected)
    expected = model.sample_points(1, [(900, 1100), (0, 300)], "border", seeded(0))[0]
    assert torch.equal(
        sample("model=fit/model.pt", "window=[[900,1100],[0,300]]", "method=border", folder="b"), expected
    )


@pytest.mark.slow
def test_a_contrast_fit_and_its_rerun_from_the_config(no_picture):
    (entry,) = fit("process=gaussian", "estimator.method=contrast")
    # spatstat's dppm gives this.
    assert entry["parameters"]["alpha"] == pytest.approx(14.9526, rel=5e-3)
    assert (entry["estimator"], entry["intervals"]) == ("contrast", {})
    assert fit("--config-dir", "fit", "--config-name", "config", folder="again") == [entry]


@pytest.mark.slow
def test_a_contrast_takes_a_bandwidth(no_picture):
    data = td.data.caveolae()
    (entry,) = fit("process=gaussian", "estimator.method=contrast", "estimator.statistic=g", "++estimator.bandwidth=3")
    expected = GaussianDPP.fit(data.realizations, data.window, "contrast", statistic="g", bandwidth=3)
    assert entry["contrast"] == pytest.approx(expected.contrast)


@pytest.mark.slow
def test_groups_are_ranked_and_scored_on_held_out_patterns(no_picture, capsys):
    drawn = {
        name: GaussianDPP(size, "max").sample_points(3, SQUARE, generator=seeded(1))
        for name, size in (("a", 20), ("07", 30))
    }
    with Path("p.csv").open("w", newline="") as file:
        rows = [[name, i, *point] for name in drawn for i, draw in enumerate(drawn[name]) for point in draw.tolist()]
        csv.writer(file).writerows([["kind", "plot", "x", "y"], *rows])
    entries = fit(
        *("data.path=p.csv", "data.group=kind", "data.realization=plot", "data.window=[[0,1],[0,1]]"),
        *("data.holdout_every=3", "process=all", "process.families=[{family:matern,nu:1},gaussian]"),
        "estimator.level=null",
    )
    assert "Families by AIC" in capsys.readouterr().out
    assert {entry["group"] for entry in entries} == drawn.keys()
    for entry in entries:
        *train, held_out = drawn[entry["group"]]
        fits = sorted([GaussianDPP.fit(train, SQUARE), MaternDPP.fit(train, SQUARE, nu=1)], key=lambda item: item.aic)
        for item, expected in zip(entry["ranking"], fits, strict=True):
            assert item["parameters"] == pytest.approx(expected.model.parameter_values())
            assert holds(item["validation_log_likelihood"], expected.model.log_prob([held_out]).item())
        assert td.load("fit/model.pt", group=entry["group"]).parameter_values() == entry["parameters"]
        assert entry["parameters"] == entry["ranking"][0]["parameters"]


def test_a_family_that_fails_is_left_out_of_the_ranking(no_picture, monkeypatch, capsys):
    def refuse(*_, **__):
        raise td.InputError("no likelihood above zero")

    monkeypatch.setattr(BesselDPP, "__init__", refuse)
    (entry,) = fit("process=all", "process.families=[bessel,gaussian]", "estimator.level=null")
    assert [(item["family"], item["converged"]) for item in entry["ranking"]] == [("gaussian", True), ("bessel", False)]
    assert "bessel was left out: no likelihood" in capsys.readouterr().out


def test_a_picture_that_fails_does_not_cost_the_fit(monkeypatch):
    def fail(*_, **__):
        raise OSError("no fonts")

    monkeypatch.setattr("torchdpp.cli.fit.stationary.draw_report", fail)
    assert main(["fit", "process=gaussian", "estimator.method=contrast", "output_dir=fit"]) == 2
    (entry,) = json.loads(Path("fit/result.json").read_text())["fits"]
    assert td.load("fit/model.pt").parameter_values() == entry["parameters"]


def test_a_process_is_sampled_in_its_windows_dimension():
    drawn = sample("process=bessel", "process.intensity=5", "process.alpha=max", "window=[-3,4]", "count=2")
    assert torch.equal(drawn, torch.cat(BesselDPP(5, "max", dim=1).sample_points(2, [(-3, 4)], generator=seeded(0))))


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "process=gaussian", "kernel=gaussian"], "kernel applies to the variational"),
        (["fit", "process=gaussian", "trainer.max_epochs=3"], "trainer.max_epochs applies"),
        (["fit", "process=gaussian", "gap=1"], "estimator.tolerance"),
        (["fit", "process=gaussian", "resume=true"], "no checkpoints"),
        (["fit", "process=gaussian", "data=subsets"], "not apply to subsets"),
        (["fit", "process=gaussian", "+process.nu=1"], "gaussian family has no nu"),
        (["fit", "process=gaussian", "process.alpha=30"], "at most 24.01"),
        (["fit", "process=gaussian", "estimator.statistic=g"], "applies to estimator.method=contrast"),
        (["fit", "process=all", "estimator.method=contrast"], "needs estimator.method=mle"),
        (["fit", "process=all", "process.families=[{family:matern,nu:-1},gaussian]"], "nu must be a positive"),
        (["fit", "estimator.method=contrast"], "applies to a stationary model"),
        (["sample", *DRAW, "process.alpha=0.06"], "at most 0.0564"),
        (["sample", *DRAW[:3]], "give the window"),
        (["sample", *DRAW, "process=matern"], "give process.nu"),
        (["sample", *DRAW, "size=3"], "size does not apply"),
        (["sample", *DRAW, "method=spectral"], "'periodic' or 'border'"),
        (["sample", *DRAW, "model=bare.pt"], "give one of"),
        (["sample", *DRAW, "window=[[0,1e3],[0,1e3]]"], "memory"),
        (["sample", "process=all"], "choose one"),
        (["sample", "model=bare.pt"], "saved without a window"),
        (["sample", "model=bare.pt", "window=[0,1]"], "dim=2"),
        (["sample", "model=variational.pt", "window=[0,1]"], "window applies to a stationary"),
    ],
)
def test_what_does_not_apply_is_refused(arguments, message, capsys):
    td.save(GaussianDPP(100, 0.05), "bare.pt")
    td.save(td.VariationalDPP(rbf(0.1), td.UniformMeasure([(0, 1)], 5.0)), "variational.pt")
    assert main([*arguments, "output_dir=out"]) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()
