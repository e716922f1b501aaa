"""Classes that a config names by ``_target_``."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from cli.running import fits
from laws import seeded
from oracles import gram, hard_core

import torchdpp as td
from torchdpp.cli.main import main
from torchdpp.measures import Measure
from torchdpp.variational.solvers import Solver

OWN = """
import gpytorch
import numpy as np
import torch
import torchdpp as td
from torchdpp.variational.solvers.grid import ProductGrid

class Bell(gpytorch.kernels.RBFKernel):
    pass

class Other(Bell):
    pass

class Ramp(td.UniformMeasure):
    kind = "own-ramp"

    def __init__(self, slope=0.0, **options):
        super().__init__(**options)
        self.slope = torch.nn.Parameter(torch.tensor(slope, dtype=torch.float64))

    def log_density(self, points):
        return super().log_density(points) + self.slope * points[:, 0]

class Grid(ProductGrid):
    kind = "own-grid"

class Ends(td.Window):
    kind = "own-ends"

    def __init__(self, length):
        self.length, self.bounds = length, ((0.0, 1.0),)

    def settings(self):
        return {"length": self.length}

    def contains(self, points):
        offsets = (torch.as_tensor(points)[:, 0] - 0.5).abs()
        return (0.5 - self.length <= offsets) & (offsets <= 0.5)

    def rule(self, counts):
        nodes, weights = (torch.from_numpy(part) for part in np.polynomial.legendre.leggauss(counts[0]))
        nodes = (nodes + 1) * self.length / 2
        return torch.cat([nodes, 1 - nodes])[:, None], weights.repeat(2) * self.length / 2

    def outline(self):
        return [torch.tensor([[0.0], [self.length], [1 - self.length], [1.0]])]
"""
POINTS = ["data.path=points.csv", "data.window=[[0,1],[0,1]]"]
SUBSETS = ["data=subsets", "data.path=baskets.txt", "data.features=items.csv"]
LIGHTNING = "pytorch_lightning"


@pytest.fixture(autouse=True)
def inputs(elsewhere, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("fit.points.PointsJob.figure", "fit.subsets.SubsetsJob.figure", "outputs.write_picture"):
        monkeypatch.setattr(f"torchdpp.cli.{name}", lambda *_: None)
    Path("own.py").write_text(OWN)
    np.savetxt("points.csv", hard_core(12, 0.17, 0), delimiter=",", header="x,y", comments="")
    Path("baskets.txt").write_text("a b\nb c\na\nc d\nd\n")
    Path("items.csv").write_text("id,x,y\na,0.5,0.5\nb,1.5,0.5\nc,0.5,2.5\nd,3.5,3.5\n")
    yield
    forget_the_classes()


def test_sample_takes_the_kernel_that_the_fit_took(capsys):
    from own import Bell

    kernel = ["kernel._target_=own.Bell", "kernel.anisotropic=true"]
    fits(*POINTS, *kernel, "trainer.max_epochs=1", "inducing.refine=false", "kernel.lengthscale=[0.1,0.15]")
    command = ["sample", "model=out/model.pt", "output_dir=draws"]
    for overrides, cause in [
        ([], "repeat the fit's kernel._target_"),
        (["kernel._target_=own.Other"], "the kernel Bell, not Other"),
        (kernel[:1], "not built like"),
        ([*kernel, "kernel.lengthscale=0.3"], "another lengthscale"),
    ]:
        assert main([*command, *overrides]) == 2 and cause in capsys.readouterr().err
    assert main([*command, *kernel, "kernel.lengthscale=[0.1,0.15]"]) == 0
    (expected,) = td.load("out/model.pt", kernel=Bell(ard_num_dims=2)).sample_points(generator=seeded(0))
    assert torch.equal(torch.from_numpy(np.loadtxt("draws/samples.csv", delimiter=",", skiprows=1)[:, 1:]), expected)


@pytest.mark.parametrize(
    ("kernel", "others"),
    [
        (["kernel._target_=own.Bell"], []),
        pytest.param(["kernel._target_=own.Bell"], ["measure.quality=item"], marks=pytest.mark.slow),
        pytest.param(["kernel=embedding", "kernel.base._target_=own.Bell"], [], marks=pytest.mark.slow),
        pytest.param(["kernel._target_=gpytorch.kernels.MaternKernel"], [], marks=pytest.mark.slow),
    ],
)
def test_so_it_does_for_subsets(kernel, others):
    (entry,) = fits(*SUBSETS, *kernel, *others, "trainer.max_epochs=2")
    assert main(["sample", "model=out/model.pt", *kernel, "count=2000", "output_dir=draws"]) == 0
    mean = (len(Path("draws/samples.csv").read_text().splitlines()) - 1) / 2000
    # The size of a subset of four items has a variance of at most 1.
    assert mean == pytest.approx(entry["expected_size"]["lower"], abs=4 / 2000**0.5)


def forget_the_classes():
    """As in a new process."""
    sys.modules.pop("own", None)
    for interface in (td.Window, Measure, Solver):
        for kind in [kind for kind in interface.kinds if kind.startswith("own-")]:
            del interface.kinds[kind]


@pytest.mark.slow
def test_a_measure_in_a_window_of_ones_own(capsys):
    Path("line.csv").write_text("x\n0.02\n0.2\n0.35\n0.65\n0.75\n0.85\n0.97\n")
    own = [
        "+measure._target_=own.Ramp",
        "+measure.slope=2.0",
        "+data.window._target_=own.Ends",
        "+data.window.length=0.4",
    ]
    (entry,) = fits("data.path=line.csv", *own, "kernel.lengthscale=0.05")
    mass, points = entry["parameters"]["mass"], np.loadtxt("line.csv", skiprows=1)[:, None]
    # The Fredholm determinant by the midpoint rule.
    nodes = (np.r_[0:200, 300:500][:, None] + 0.5) / 500
    weights = mass / 0.8 * np.exp(2 * nodes[:, 0]) / 500
    exact = np.linalg.slogdet(gram(points, points, 0.05) * mass / 0.8 * np.exp(2 * points))[1]
    exact -= np.linalg.slogdet(np.eye(400) + gram(nodes, nodes, 0.05) * weights)[1]
    assert entry["parameters"]["slope"] == 2 and entry["converged"] and "Ignored" not in capsys.readouterr().out
    assert entry["log_likelihood"]["lower"] - 1e-3 < exact < entry["log_likelihood"]["upper"] + 1e-3
    forget_the_classes()
    command = ["sample", "model=out/model.pt", "count=20", "output_dir=draws"]
    assert main(command) == 2 and "own-" in capsys.readouterr().err
    assert main([*command, *own]) == 0
    drawn = np.loadtxt("draws/samples.csv", delimiter=",", skiprows=1)[:, 1]
    assert len(drawn) > 50 and (abs(drawn - 0.5) >= 0.1).all()


def test_a_saved_family_is_sampled_in_a_window_of_ones_own(capsys):
    model = td.spatial.GaussianDPP(10, 0.02, dim=1)
    model.window = importlib.import_module("own").Ends(0.4)
    td.save(model, "family.pt")
    forget_the_classes()
    command = ["sample", "model=family.pt", "+data.window._target_=own.Ends", "count=5", "output_dir=draws"]
    assert main([*command, "data.label=name"]) == 2 and "data.label applies" in capsys.readouterr().err
    assert main(command) == 0
    drawn = np.loadtxt("draws/samples.csv", delimiter=",", skiprows=1)[:, 1]
    assert len(drawn) > 20 and (abs(drawn - 0.5) >= 0.1).all()


def test_a_solver_of_ones_own(capsys):
    (entry,) = fits(*POINTS, "+inducing._target_=own.Grid", "trainer.max_epochs=1")
    model = td.load("out/model.pt")
    assert type(model.inducing).__name__ == "Grid" and model.parameter_values() == entry["parameters"]
    forget_the_classes()
    assert main(["sample", "model=out/model.pt", "+inducing._target_=own.Grid", "output_dir=draws"]) == 0
    assert "Note" not in capsys.readouterr().out


@pytest.mark.slow
def test_a_posterior_with_ones_own_classes():
    Path("line.csv").write_text("x\n0.1\n0.4\n0.7\n0.9\n")
    chains = [
        "posterior",
        "data.path=line.csv",
        "data.window=[[0,1]]",
        "kernel.lengthscale=0.1",
        "steps=20",
        "warmup=0",
        "chains=1",
    ]
    assert main([*chains, "+measure._target_=own.Ramp", "prior.slope=normal:0:1", "output_dir=ramp"]) == 0
    assert np.genfromtxt("ramp/draws.csv", delimiter=",", names=True)["slope"].std() > 0
    assert main([*chains, "+inducing._target_=own.Grid", "output_dir=own"]) == main([*chains, "output_dir=grid"]) == 0
    own, grid = (np.loadtxt(f"{name}/draws.csv", delimiter=",", skiprows=1, usecols=2) for name in ("own", "grid"))
    assert own == pytest.approx(grid)


def test_a_logger_and_callbacks(capsys):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    stop = f"{{_target_:{LIGHTNING}.callbacks.EarlyStopping,monitor:train_lower,mode:max,min_delta:1000,patience:2}}"
    (entry,) = fits(
        *POINTS,
        "optimizer=adam",
        f"+trainer.logger._target_={LIGHTNING}.loggers.TensorBoardLogger",
        f"+trainer.callbacks.keep._target_={LIGHTNING}.callbacks.ModelCheckpoint",
        f"+trainer.callbacks.stop={stop}",
    )
    (events,) = Path("out").glob("lightning_logs/version_*")
    assert EventAccumulator(str(events)).Reload().Tags()["scalars"] and list(events.glob("checkpoints/*.ckpt"))
    assert entry["epochs"] < 10 and "EarlyStopping" in entry["message"] and "To go on" not in capsys.readouterr().out
    assert {path.name for path in Path().iterdir() if path.is_dir()} <= {"out", "__pycache__"}


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("+trainer.logger._target_=own.Nothing", "cannot build the trainer.logger"),
        (f"+trainer.callbacks=[{{_target_:{LIGHTNING}.callbacks.EarlyStopping}}]", "monitor"),
        ("+measure._target_=torch.nn.ReLU", "must be a td.Measure, not a ReLU"),
        ("+trainer.logger.save_dir=logs", "no _target_"),
    ],
)
def test_an_object_that_cannot_be_built_gets_one_line(override, cause, capsys):
    assert main(["fit", *POINTS, override, "output_dir=out"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not Path("out").exists()
