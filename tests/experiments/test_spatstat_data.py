import shutil

import numpy as np
import pandas as pd
import pytest
import rdata


@pytest.fixture
def study(load):
    return load("spatstat_data")[0]


def test_verdicts_come_from_the_messages(study, run, tmp_path, monkeypatch):
    """A lattice and some clusters, as two types in one file. R is said to count one point more."""
    rng = np.random.default_rng(0)
    lattice = (np.mgrid[:5, :5].reshape(2, -1).T + rng.uniform(0.4, 0.6, (25, 2))) / 5
    clusters = rng.uniform(0.1, 0.9, (5, 2)).repeat(6, axis=0) + rng.normal(0, 0.01, (30, 2))
    x, y = np.vstack([lattice, clusters, clusters[:1]]).T
    window = {"type": "rectangle", "xrange": np.array([0, 1.0]), "yrange": np.array([0, 1.0])}
    marks = pd.Categorical(["a"] * 25 + ["b"] * 31)
    rdata.write_rda(tmp_path / "two.rda", {"two": {"window": window, "x": x, "y": y, "marks": marks}})
    rdata.write_rda(tmp_path / "edge.rda", {"edge": window})
    checksum = ord("a") * sum(range(1, 26)) + ord("b") * sum(range(26, 57))
    assert study.answers(dict(study.parts(tmp_path / "two.rda"))[None]) == [(56, 1, checksum)]
    of_r = pd.DataFrame({"name": ["two"], "points": 57, "volume": 1.0, "checksum": checksum})
    monkeypatch.setattr(study, "answers_of_r", lambda *_: of_r)
    _, folder, runs = run("spatstat_data", f"folder='{tmp_path}'")
    files, text = pd.read_csv(folder / "files.csv"), (folder / "tables.md").read_text("utf-8")
    assert files.set_index("name").agrees.to_dict() == {"edge": True, "two": False}
    assert runs.verdict.tolist() == ["More regular than α_max allows", "Clustered"]
    assert "| 1 | 1 | 1 | 56 | two |" in text and "| Duplicates, which were dropped | 1 | two (1/2) |" in text


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("Rscript") is None, reason="needs R with spatstat")
def test_readings_agree_with_r(study, tmp_path):
    (folder := tmp_path / "data").mkdir()
    if (of_r := study.answers_of_r(folder, tmp_path)) is None:
        pytest.skip("needs spatstat")
    assert {"osteo", "concrete", "copper", "nbfires"} <= set(of_r.name)
    for name, theirs in of_r.groupby("name"):
        groups = [group for _, own in study.parts(folder / f"{name}.rda") for group in own]
        np.testing.assert_allclose(study.answers(groups), theirs.drop(columns="name"), rtol=1e-9, err_msg=name)
