import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from cli.running import files, write
from gpytorch import kernels
from omegaconf import OmegaConf
from oracles import hard_core, shared_file

import torchdpp as td
from torchdpp.cli.config.kernels import kernel_name
from torchdpp.cli.main import main

UNIT = "data.window=[[0,1],[0,1]]"
SCALED = ["kernel._target_=gpytorch.kernels.ScaleKernel", "+kernel.base_kernel._target_=gpytorch.kernels.RBFKernel"]
POINTS = hard_core(12, 0.17, 0)


@pytest.fixture(autouse=True)
def inputs(elsewhere):
    write("points.csv", "x,y", POINTS)


def fit(*overrides, folder="out"):
    assert main(["fit", f"output_dir={folder}", *overrides]) == 0
    return fits_in(folder)


def fits_in(folder):
    result = json.loads(Path(folder, "result.json").read_text(encoding="utf-8"))
    assert result["format_version"] == 1
    return result["fits"]


def assert_reaches(entry, mass, lengthscale, log_likelihood):
    assert entry["parameters"] == pytest.approx({"mass": mass, "lengthscale": lengthscale}, rel=1e-3)
    lower, upper = entry["log_likelihood"]["lower"], entry["log_likelihood"]["upper"]
    assert lower - 1e-5 <= log_likelihood <= upper + 1e-5 and upper - lower <= 0.01
    assert entry["converged"] is True


# The maxima below are by Gauss-Legendre quadrature of the Fredholm determinant, and Nelder-Mead.


def test_the_default_run(capsys):
    assert main(["fit"]) == 0
    (folder,) = Path("outputs").iterdir()
    names = {"result.json", "model.pt", "config.yaml", "report.png", "log.csv", "checkpoint.pt"}
    assert set(files()) == {Path("points.csv"), *(folder / name for name in names)}
    (entry,) = fits_in(folder)
    assert_reaches(entry, 193.676, 13.8613, -1163.373036)
    assert entry["group"] is None and entry["gain_over_poisson"]["lower"] == pytest.approx(9.897, abs=1e-3)
    assert td.load(folder / "model.pt").parameter_values() == entry["parameters"]
    assert (folder / "report.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr()
    assert "13.8613" in printed.out and "repel each other" in printed.out and not printed.err


@pytest.mark.slow
@pytest.mark.parametrize("source", [["spruces.csv", "data.window=[[0,56],[0,38]]"], ["spruces.rda"]])
def test_spruces(source):
    (entry,) = fit(f"data.path={shared_file(source[0])}", *source[1:])
    assert_reaches(entry, 399.465, 2.27133, -479.563244)


@pytest.mark.slow
@pytest.mark.parametrize("source", [["pyramidal.csv", "data.realization=subject", UNIT], ["pyramidal.rda"]])
def test_pyramidal_groups(source):
    entries = fit(f"data.path={shared_file(source[0])}", "data.group=group", *source[1:])
    expected = {
        "control": (63.6275, 0.0300717, 1983.811956),
        "schizoaffective": (49.3817, 0.0254546, 1146.149512),
        "schizophrenic": (40.5537, 0.0414653, 868.775894),
    }
    for entry, (name, values) in zip(entries, expected.items(), strict=True):
        assert entry["group"] == name
        assert_reaches(entry, *values)
        assert td.load("out/model.pt", group=name).parameter_values() == entry["parameters"]


@pytest.mark.slow
def test_redwood_show_no_repulsion(capsys):
    (entry,) = fit(f"data.path={shared_file('redwood.csv')}", "data.window=[[0,1],[-1,0]]")
    assert_reaches(entry, 63.1258, 0.0096505, 194.313648)
    assert entry["poisson_log_likelihood"] == pytest.approx(193.882332) and entry["repulsion"] is False
    assert "no repulsion" in capsys.readouterr().out


@pytest.mark.slow
def test_the_seed_reaches_the_reports_simulations(monkeypatch):
    seeds = []
    generator = "torchdpp.plots.simulations.torch_generator"
    monkeypatch.setattr(generator, lambda seed: seeds.append(seed) or torch.Generator())
    fit("data.path=points.csv", "trainer.max_epochs=1", "seed=7")
    assert seeds == [7]


@pytest.mark.slow
def test_an_estimated_window_is_stated(capsys):
    (entry,) = fit("data.path=points.csv")
    margin = np.ptp(POINTS, axis=0) / 11
    np.testing.assert_allclose(entry["window"], np.stack([POINTS.min(0) - margin, POINTS.max(0) + margin], 1))
    assert f"{td.BoxWindow(entry['window'])} (estimated" in capsys.readouterr().out


@pytest.mark.slow
def test_config_groups_and_held_parameters(capsys):
    (entry,) = fit(
        "data.path=points.csv",
        *("kernel=matern", "kernel.nu=1.5", "kernel.lengthscale=[0.2,0.3]", "measure=gaussian", "measure.loc=0.5"),
        *("inducing=free", "inducing.points=9", "inducing.refine=false"),
        *("optimizer=adam", "optimizer.schedule=alternating", "trainer.max_epochs=3"),
    )
    model = td.load("out/model.pt")
    assert (model.kernel.nu, model.inducing_points.shape, entry["epochs"]) == (1.5, (9, 2), 3)
    assert entry["parameters"]["lengthscale"] == pytest.approx([0.2, 0.3], rel=1e-12)
    assert entry["parameters"]["loc"] == [0.5, 0.5]
    assert entry["converged"] is False and "NOT CONVERGED" in capsys.readouterr().out


def test_patterns_can_be_held_out():
    patterns = [hard_core(8, 0.2, seed) for seed in range(4)]
    write("many.csv", "plot,x,y", [(plot, *point) for plot, points in enumerate(patterns) for point in points])
    (entry,) = fit("data.path=many.csv", "data.realization=plot", "data.holdout_every=2", UNIT)
    model = td.load("out/model.pt")
    assert entry["log_likelihood"]["lower"] == model(patterns[0::2]).sum().lower.item()
    assert entry["validation_log_likelihood"]["lower"] == model(patterns[1::2]).sum().lower.item()


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("path", "folder", "columns", "group"),
    [
        ("épicéa (1).csv", "2024_01", ["2020", "1e3"], "null"),
        ("a,b=[c].csv", "${price}", ["$x_$", "true"], "007"),
        ("it's \\${x}.csv", "null", ["x (m)", "${y}"], "???"),
    ],
)
def test_paths_and_names_stay_text(path, folder, columns, group):
    write(path, ",".join([group, *columns]), [("$1_$", *point) for point in POINTS])
    (entry,) = fit(f"data.path={path}", f"data.columns=[{','.join(columns)}]", f"data.group={group}", folder=folder)
    assert (entry["columns"], entry["group"]) == (columns, "$1_$")
    saved = OmegaConf.load(Path(folder, "config.yaml"))
    assert (saved.data.path, saved.output_dir, [*saved.data.columns]) == (path, folder, columns)


@pytest.mark.slow
def test_the_saved_config_runs_again():
    first = fit("data.path='points.csv'", UNIT, "measure.mass=30")
    assert fit("--config-dir", "out", "--config-name", "config", folder="again") == first
    assert not Path("outputs").exists()


@pytest.mark.slow
def test_earlier_results_are_never_lost(capsys):
    fit("data.path=points.csv")
    write("groups.csv", "g,x,y", [(index % 2, *point) for index, point in enumerate(POINTS)])
    other_groups = ["resume=true", "data.path=groups.csv", "data.group=g"]
    before = files()
    for overrides in (["gap=0.1"], ["resume=true", UNIT], ["overwrite=true", "gap=-1"], other_groups):
        assert main(["fit", "data.path=points.csv", "output_dir=out", *overrides]) == 2
        assert files() == before
    assert "holds earlier results" in capsys.readouterr().err
    fit("data.path=points.csv", UNIT, "overwrite=true")
    assert Path("out/previous-1/result.json").read_bytes() == before[Path("out/result.json")]


@pytest.mark.slow
def test_each_job_of_a_sweep_has_its_own_folder_and_a_failure_stops_no_other(capsys):
    write("b (1).csv", "x,y", POINTS[:7])
    sweep = ["fit", "data.path=points.csv,gone.csv,b (1).csv", "--multirun", "output_dir=2024_01"]
    assert main(sweep) == 2
    assert [fits_in(f"2024_01/{job}")[0]["points"] for job in (0, 2)] == [12, 7]
    assert len(capsys.readouterr().err.splitlines()) == 1
    before = files()
    assert main([*sweep, "gap=0.1"]) == 2
    assert files() == before and "holds earlier results" in capsys.readouterr().err


@pytest.mark.slow
def test_a_sweep_names_its_kernels_and_ends_with_a_table(capsys):
    write("few.csv", "x,y", POINTS[:7])
    sweep = ["kernel=gaussian,rational_quadratic", "data.path=points.csv,few.csv,gone.csv", "trainer.max_epochs=1"]
    assert main(["fit", "--multirun", *sweep, UNIT, "inducing.refine=false", "output_dir=out"]) == 2
    summaries, table = capsys.readouterr().out.split("Jobs of the sweep\n")
    assert re.findall(r"^  kernel +(.*)", summaries, re.M) == ["gaussian"] * 2 + ["rational_quadratic"] * 2
    header, *rows, gone, also_gone, warning = table.splitlines()
    assert header.split() == ["data", "job", "overrides", "log-likelihood", "converged"]
    assert [row.split()[:2] for row in rows] == [["1", "0"], ["1", "3"], ["2", "1"], ["2", "4"]]
    for row in rows:
        (entry,) = fits_in(f"out/{row.split()[1]}")
        lower, upper = json.loads(re.search(r"\[.*\]", row)[0])
        assert lower <= entry["log_likelihood"]["lower"] < lower + 1e-3 and upper >= entry["log_likelihood"]["upper"]
        assert f"kernel={entry['kernel']} " in row and row.endswith("NO") and "max_epochs" not in row
    assert gone.endswith("failed") and also_gone.endswith("failed") and "other data" in warning


@pytest.mark.slow
def test_the_table_takes_data_keys_as_each_job_resolved_them(capsys):
    write("0.csv", "x,y", POINTS[:7])
    write("1.csv", "x,y", POINTS)
    Path("own.yaml").write_text("defaults: [fit, _self_]\ndata:\n  path: ${hydra:job.num}.csv\n")
    sweep = ["seed=0,1", UNIT, "trainer.max_epochs=1", "output_dir=out"]
    assert main(["fit", "--multirun", "--config-dir", ".", "--config-name", "own", *sweep]) == 0
    rows = capsys.readouterr().out.split("Jobs of the sweep\n")[1].splitlines()[1:3]
    assert [row.split()[:2] for row in rows] == [["1", "0"], ["2", "1"]]


@pytest.mark.slow
def test_added_keys_that_nothing_reads_get_a_note_and_change_nothing(capsys):
    added = "kernel.nu=1.5 kernel.base_kernel.lengthscale=2 measure.loc=0.5 optimizer.momentum=0.9 inducing.count=9"
    plain = ["data.path=points.csv", UNIT, *SCALED, "trainer.max_epochs=1"]
    entries = fit(*plain, "kernel.anisotropic=true", *(f"+{item}" for item in added.split()))
    noted = re.findall(r"^Note: Ignored ([\w.]+)", capsys.readouterr().out, re.M)
    assert sorted(noted) == sorted(["kernel.anisotropic", *(item.partition("=")[0] for item in added.split())])
    assert entries == fit(*plain, folder="plain") and "Ignored" not in capsys.readouterr().out


def test_a_nested_kernel_is_named_whole():
    kernel = kernels.ScaleKernel(kernels.MaternKernel(1.5) + kernels.RBFKernel())
    assert kernel_name(kernel) == "ScaleKernel(AdditiveKernel(matern(nu=1.5), gaussian))"


@pytest.mark.slow
def test_a_time_limit_says_how_to_go_on(capsys):
    (stopped,) = fit("data.path=points.csv", UNIT, "trainer.max_time=00:00:00:00")
    assert not stopped["converged"] and "trainer.max_time (0 s)" in stopped["message"]
    assert "output_dir=out resume=true" in capsys.readouterr().out
    assert fit("data.path=points.csv", UNIT, "resume=true")[0]["converged"]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit", "posterior steps=20 warmup=0 chains=1"])
def test_pooled_plots_get_a_note(command, capsys):
    if "posterior" in command:
        pytest.importorskip("arviz")
    write("plots.csv", "plot,x,y", [("ab"[index // 6], *point) for index, point in enumerate(POINTS)])
    assert main([*command.split(), "data.path=plots.csv", UNIT]) == 0
    assert re.search("Note: .*data.realization=plot, or data.group=plot", capsys.readouterr().out)


@pytest.mark.slow
def test_ctrl_c_leaves_a_checkpoint_that_resumes():
    overrides = ["data.path=points.csv", UNIT, "optimizer=adam", "trainer.max_epochs=200"]
    process = subprocess.Popen(
        [sys.executable, "-m", "torchdpp", "fit", "output_dir=out", *overrides],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    while not Path("out/checkpoint.pt").exists() and process.poll() is None:
        time.sleep(0.01)
    time.sleep(0.3)
    process.send_signal(signal.SIGINT)
    (line,) = process.communicate(timeout=60)[1].splitlines()
    assert process.returncode == 130 and "resume=true" in line
    assert not Path("out/result.json").exists()
    assert "training" in torch.load("out/checkpoint.pt", weights_only=True)
    assert fit(*overrides, "resume=true") == fit(*overrides, folder="whole")


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("rows", "overrides", "cause"),
    [
        (None, ["data.path=gone.csv"], "gone.csv"),
        (None, ["data.group=site"], "site"),
        ("x,y\n1,2\n3,tall\n", [], "line 3"),
        ("x,y\n1,2\n3,\n5,6\n", [], "line 3"),
        ("x,y\n1,2\n3,4\n1,2\n", [], "data.drop_duplicates=true"),
        ("x,y\n0.1,0.2\n3,0.4\n", [UNIT], "line 3"),
        ("x;y\n1,234;2,345\n3,456;4,567\n", [], "ambiguous"),
        ("tea,milk\ntea,jam,bread\nmilk\n", [], "add data=subsets"),
        ("x,y\n0.1,0.2\n", [UNIT], "has two points"),
        (None, ["memory_limit_gb=0.00002"], "memory_limit_gb"),
        (None, ["data.window=[0,1,0,1]"], "[lower, upper]"),
        (None, ["data.window=[[0,1],[0,1]"], "window"),
        (None, ["data.holdout_every=5"], "needs that many patterns"),
        (None, ["kernel=wavelet"], "matern"),
        (None, ["kernel=matern", "kernel.nu=1"], "0.5, 1.5, or 2.5"),
        (None, ["kernel.lengthscale=-1"], "must be positive"),
        (None, ["kernel.lengthscale=50"], "lengthscale is too long"),
        (None, ["kernel=matern", "inducing=grid"], "factors over axes"),
        (None, ["gapp=1"], "gapp"),
        (None, ["+data.colour=1"], "data.colour"),
        (None, ["kernel._target_=gpytorch.kernels.Wavelet"], "cannot build the kernel"),
        (None, ["estimator=contrast"], "estimator must be a section"),
        (None, ["~gap"], "gap"),
        (None, ["data=null"], "Config group"),
        (None, ["gap=small"], "gap must be a positive number"),
        (None, ["gap=${nothing}"], "nothing"),
        (None, ["trainer.max_time=soon"], "max_time"),
        (None, ["resume=true"], "no checkpoint"),
        (None, ["output_dir=points.csv"], "cannot make the folder"),
        (None, ["trees.csv"], "data.path=trees.csv"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(capsys, rows, overrides, cause):
    if rows is not None:
        Path("points.csv").write_text(rows)
    assert main(["fit", "data.path=points.csv", "output_dir=out", *overrides]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torchdpp: error: ") and cause in line
    assert list(Path().iterdir()) == [Path("points.csv")]


def test_a_damaged_checkpoint_gets_one_line(capsys):
    Path("out").mkdir()
    Path("out/checkpoint.pt").write_bytes(b"PK\x03\x04")
    assert main(["fit", "output_dir=out", "resume=true"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "checkpoint.pt is damaged" in line


@pytest.mark.slow
def test_duplicates_can_be_dropped(capsys):
    write("points.csv", "x,y", [*POINTS, POINTS[3]])
    assert fit("data.path=points.csv", "data.drop_duplicates=true")[0]["points"] == 12
    assert "duplicate" in capsys.readouterr().out


def test_help_and_showing_the_config(capsys):
    for arguments, status, text in [
        ([], 0, "fit "),
        (["--version"], 0, td.__version__),
        (["fit", "--help"], 0, "optimizer: adam, cma, lbfgs, stochastic"),
        (["fit", "--cfg", "job", "output_dir=2024_01"], 0, "output_dir: '2024_01'"),
        (["fti"], 2, "no command 'fti'"),
    ]:
        assert main(arguments) == status
        assert text in "".join(capsys.readouterr())
    assert list(Path().iterdir()) == [Path("points.csv")]
