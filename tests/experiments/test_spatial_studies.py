from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from scipy import stats


def test_estimator_table_reports_its_runs_beside_the_paper(run):
    _, folder, runs = run("estimator_table", "replicates=3", "models=[1]")
    assert runs.groupby("estimator").size().to_dict() == {"K": 3, "MLE": 3, "g": 3}
    assert runs.truth.tolist() == pytest.approx([0.5 / np.sqrt(200 * np.pi)] * 9)
    found = 100 * runs.alpha[runs.estimator == "MLE"]
    assert abs(found.mean() - 2) < 1
    assert runs.fall.dropna().between(-1e-4, 8).tolist() == [True] * 3
    text = (folder / "tables.md").read_text(encoding="utf-8")
    assert f"| MLE | {found.mean():.2f} ({found.std():.2f}) | 2.01 (0.43) |" in text
    with pytest.raises(SystemExit, match="models must be some of"):
        run("estimator_table", "models=[6]")


def test_distance_from_the_paper_is_in_standard_errors(run):
    deviations, rng = import_module("estimator_table").deviations, np.random.default_rng(0)
    samples = rng.exponential(size=(400, 2, 500))
    scores = [deviations(ours, theirs.mean(), theirs.std(ddof=1)) for ours, theirs in samples]
    assert np.std(scores, axis=0) == pytest.approx([1, 1], abs=0.15)


@pytest.mark.slow
def test_spruces_study_runs_on_any_regular_pattern(run, tmp_path):
    points = np.mgrid[:4, :4].reshape(2, -1).T + np.random.default_rng(0).uniform(0.4, 0.6, (16, 2))
    pd.DataFrame(points, columns=["x", "y"]).to_csv(tmp_path / "trees.csv", index=False)
    data = [f"data.path='{tmp_path / 'trees.csv'}'", "data.window=[[0,4],[0,4]]"]
    _, folder, runs = run("spruces", *data, "simulations=9", "most_nu=4", "others=[]", "contrasts=[g]")
    fits = runs[runs.estimator == "MLE"].set_index("family")
    assert fits.alpha["Gaussian"] == pytest.approx(np.pi**-0.5)
    assert fits.log_likelihood.idxmax() == "Power exponential" and fits.nu.max() == 4
    assert (folder / "study-spruces.png").is_file()
    with pytest.raises(SystemExit, match="no data file is given"):
        run("spruces")


@pytest.mark.slow
def test_groups_that_differ_in_intensity_alone_are_rejected_no_more_often_than_the_level(run):
    _, folder, runs = run("group_test", "runs=40", "intensities=[[40],[10,25]]", "alphas=[[0.085,0.085]]")
    for level in (0.05, 0.25):
        assert (runs.p_value <= level).sum() <= stats.binom.ppf(0.99, 40, level)
    assert (runs.p_value <= 0.5).sum() >= 10
    assert f"| {(runs.p_value <= 0.25).mean():.1%} |" in (folder / "tables.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_window_study_reports_its_runs(run):
    _, folder, runs = run("window_likelihood", "replicates=2", "intensity=25")
    assert runs.case.tolist() == ["triangle"] * 2 + ["trend"] * 2 and runs.converged.all()
    assert runs.truth.tolist() == pytest.approx(0.8 / np.sqrt(np.pi * 25 * np.repeat([1, np.log(10) / 0.9], 2)))
    assert runs.alpha.between(runs.lower, runs.upper).all()
    assert f"{(runs.alpha / runs.truth)[:2].mean():.3f} ± " in (folder / "tables.md").read_text(encoding="utf-8")
