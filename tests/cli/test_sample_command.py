import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from laws import all_masks, draws_p_value, ensemble_law, given, seeded
from oracles import gram, rbf

import torchdpp as td
from torchdpp.cli.main import main
from torchdpp.data import read_patterns

FEATURES = np.array([[1.0, 0.2, 0], [0.8, 0.5, 0.1], [-0.3, 2, 1], [0.1, -0.4, 1.5]])


@pytest.fixture(autouse=True)
def inputs(elsewhere):
    np.save("items.npy", FEATURES)
    td.save(model_of(30.0), "model.pt")


def model_of(mass):
    return td.VariationalDPP(rbf(0.1), td.UniformMeasure([(0, 1), (0, 1)], mass))


def sample(*overrides, folder="out"):
    assert main(["sample", f"output_dir={folder}", *overrides]) == 0
    return rows_in(folder)


def rows_in(folder):
    with Path(folder, "samples.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_a_saved_model_gives_patterns_that_can_be_read_again(capsys):
    td.save({"007": model_of(1.5), "7": model_of(50.0)}, "a,b (${1}).pt")
    sample("model=a,b (${1}).pt", "group=007", "count=20", "seed=3", folder="2024_01")
    assert {path.name for path in Path("2024_01").iterdir()} == {"samples.csv", "samples.png", "config.yaml"}
    draws = {str(n): draw for n, draw in enumerate(model_of(1.5).sample_points(20, generator=seeded(3)), start=1)}
    (group,) = read_patterns("2024_01/samples.csv", realization="realization")
    assert group.labels == [label for label, draw in draws.items() if len(draw)]
    assert all(torch.equal(draws[label], read) for label, read in zip(group.labels, group.realizations, strict=True))
    assert f"Empty draws: {20 - len(group.labels)}." in capsys.readouterr().out
    assert sample("--config-dir", "2024_01", "--config-name", "config", folder="again") == rows_in("2024_01")


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("overrides", "matrix", "size"),
    [
        (["kernel=linear", "method=thinning"], FEATURES @ FEATURES.T, None),
        (["kernel=cosine", "size=2"], (unit := FEATURES / np.linalg.norm(FEATURES, axis=1)[:, None]) @ unit.T, 2),
        (["kernel=matern", "kernel.lengthscale=2"], gram(FEATURES, FEATURES, 2, 2.5), None),
        (["kernel._target_=gpytorch.kernels.LinearKernel", "+kernel.variance=0.2"], FEATURES @ FEATURES.T / 5, None),
    ],
)
def test_the_law_of_draws_from_features(overrides, matrix, size):
    header, *rows = sample("data.path=items.npy", "count=3000", *overrides)
    assert header == ["realization", "index", "x", "y", "z"]
    masks = np.zeros((3000, 4), dtype=bool)
    for row in rows:
        masks[int(row[0]) - 1, int(row[1])] = True
    law = ensemble_law(matrix)
    assert draws_p_value(masks, law if size is None else given(law, all_masks(4).sum(1) == size)) > 1e-3


def test_the_expected_size_and_the_default_lengthscale(capsys):
    rows = sample("data.path=items.npy", "expected_size=2", "count=1000")
    assert len(rows) / 1000 == pytest.approx(2, abs=0.08)
    median = np.median(torch.pdist(torch.from_numpy(FEATURES)))
    assert f"kernel.lengthscale={median:.4g}, the median" in capsys.readouterr().out


def test_no_text_becomes_a_formula():
    Path("items.csv").write_text('index,=a,@b\n=1+1,-1.5,0\n"x;-A1",9,0\n-3,20,5\nplain,40,5\n', encoding="utf-8")
    header, *rows = sample("data.path=items.csv", "size=4", "data.label=index")
    assert header == ["realization", "index", "index_", "'=a", "'@b"]
    assert [row[2] for row in rows] == ["'=1+1", "x;'-A1", "-3", "plain"] and rows[0][3] == "-1.5"


@pytest.mark.slow
def test_a_key_that_the_command_lacks_is_noted_and_has_no_effect(capsys):
    sample("model=model.pt", "+trial=3")
    assert "does not read the key trial" in capsys.readouterr().out
    Path("out/checkpoint.pt").touch()
    assert main(["sample", "model=model.pt", "output_dir=out", "+resume=true"]) == 2
    assert "holds earlier results" in capsys.readouterr().err


def test_a_saved_finite_model():
    td.save(td.VariationalDPP(rbf(0.3), td.CountingMeasure(np.linspace(0, 5, 12))), "finite.pt")
    assert sample("model=finite.pt", "count=2")[0] == ["realization", "index", "x"]


@pytest.mark.slow
def test_nothing_is_overwritten_and_sweeps_get_folders(capsys):
    first = sample("model=model.pt")
    assert main(["sample", "model=model.pt", "seed=1", "output_dir=out"]) == 2
    assert "or add overwrite=true" in capsys.readouterr().err and rows_in("out") == first
    assert main(["sample", "model=missing.pt", "output_dir=out", "overwrite=true"]) == 2 and rows_in("out") == first
    second = sample("model=model.pt", "seed=1", "overwrite=true")
    assert rows_in("out/previous-1") == first != second
    sweep = ["sample", "--multirun", "model=model.pt", "seed=0,1", "output_dir=sweep"]
    assert main(sweep) == 0 and [rows_in("sweep/0"), rows_in("sweep/1")] == [first, second]
    assert main(sweep) == 2


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("", "give one of model="),
        ("model=damaged.pt", "damaged"),
        ("model=model.pt group=a", "leave out group="),
        ("model=model.pt size=3", "size applies to a file of features"),
        ("model=model.pt kernel=cosine", "kernel applies to a file of features"),
        ("model=model.pt count=0", "count must be"),
        ("model=model.pt seed=4294967296", "seed must be below 2**32"),
        ("model=model.pt tolerance=2", "below 1"),
        ("data.path=items.npy size=2 expected_size=2", "choose one"),
        ("data.path=items.npy size=5", "the file has 4"),
        ("data.path=items.npy size=4 kernel=linear", "above the kernel's rank, 3"),
        ("data.path=items.npy method=fast", "method must be"),
        ("data.path=many.npy size=300 kernel.lengthscale=300 memory_limit_gb=0.01", "a shorter kernel.lengthscale"),
        ("data.path=many.npy kernel=cosine", "index 0 has only zeros"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(overrides, message, capsys):
    Path("damaged.pt").write_bytes(Path("model.pt").read_bytes()[:900])
    np.save("many.npy", np.arange(600.0))
    assert main(["sample", "output_dir=out", *overrides.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("out").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "key"), [("cosine", "kernel.lengthscale"), ("gaussian", "kernel.nu")])
def test_another_kernels_key_gets_one_note(kernel, key, capsys):
    plain = ["data.path=items.npy", f"kernel={kernel}", "size=2"]
    assert sample(*plain, f"+{key}=2.5") == sample(*plain, folder="plain")
    assert capsys.readouterr().out.count(f"Ignored {key},") == 1


def test_fit_refuses_the_kernels_of_features(capsys):
    assert main(["fit", "kernel=cosine"]) == 2 and "cannot be fitted" in capsys.readouterr().err


@pytest.mark.slow
def test_many_items_need_no_matrix_and_the_commands_say_how_near_a_draw_is(capsys):
    features = np.random.default_rng(0).normal(size=(12_000, 5))
    np.save("many.npy", features)
    td.save(td.VariationalDPP(rbf(1.0), td.CountingMeasure(features), 2), "many.pt")
    for folder, overrides in enumerate(
        [
            "sample data.path=many.npy size=4",
            "select data.path=many.npy size=4 kernel=matern method=sample",
            "sample model=many.pt size=4 include=7",
            "sample data.path=many.npy size=4 kernel=linear memory_limit_gb=0.0018",
        ]
    ):
        assert main([*overrides.split(), f"output_dir={folder}"]) == 0
        assert "not exact: its law is within a total variation of 1e-06" in "".join(capsys.readouterr())
        assert len(next(Path(str(folder)).glob("*.csv")).read_text().splitlines()) == 5
    sample("data.path=items.npy", "size=2")
    assert "not exact" not in "".join(capsys.readouterr())
