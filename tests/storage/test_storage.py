import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, priors
from oracles import assert_holds, box_log_likelihood, hard_core, matern, rbf

import torchdpp as td

SQUARE = [(0, 1), (0, 1)]
ITEMS = np.random.default_rng(0).random((12, 2))
KEPT = Path(__file__).parent / "format-1"


def plain():
    return td.VariationalDPP(rbf(0.2), td.UniformMeasure(SQUARE, 9.0))


def shaken(model):
    generator = torch.Generator().manual_seed(0)
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.rand(parameter.shape, generator=generator, dtype=torch.float64)
    return model


def assert_same(loaded, model):
    realizations = [[0, 3], []] if isinstance(model.measure, td.CountingMeasure) else [ITEMS[:2], []]
    assert torch.equal(loaded(realizations).lower, model(realizations).lower)
    assert loaded.parameter_values() == model.parameter_values()
    assert [p.requires_grad for p in loaded.parameters()] == [p.requires_grad for p in model.parameters()]
    for (*_, prior, _, _), (*_, twin, _, _) in zip(
        model.kernel.named_priors(), loaded.kernel.named_priors(), strict=True
    ):
        assert twin.log_prob(torch.tensor(0.7).double()).item() == pytest.approx(
            prior.log_prob(torch.tensor(0.7)).item()
        )


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2)),
        kernels.MaternKernel(nu=0.5) + kernels.RQKernel() * kernels.PeriodicKernel(ard_num_dims=2),
        kernels.ScaleKernel(kernels.CosineKernel(active_dims=[1])) + kernels.ConstantKernel(),
        kernels.LinearKernel(ard_num_dims=2) + kernels.PolynomialKernel(3) + kernels.PiecewisePolynomialKernel(1),
        kernels.SpectralMixtureKernel(num_mixtures=2, ard_num_dims=2),
        kernels.RBFKernel(lengthscale_constraint=constraints.Interval(0.1, 0.3)),
        kernels.RBFKernel(lengthscale_constraint=constraints.GreaterThan(0.1, torch.exp, torch.log)),
        *(
            kernels.RBFKernel(lengthscale_prior=prior)
            for prior in (
                priors.GammaPrior(2.0, 3.0),
                priors.LogNormalPrior(-1.0, 0.5),
                priors.NormalPrior(0.3, 2.0),
                priors.HalfCauchyPrior(2.0),
                priors.HalfNormalPrior(2.0),
                priors.UniformPrior(0.1, 2.0),
            )
        ),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_kernels_come_back(tmp_path, kernel):
    model = shaken(td.VariationalDPP(kernel, td.CountingMeasure(ITEMS), 4))
    td.save(model, tmp_path / "model.pt")
    assert_same(td.load(tmp_path / "model.pt"), model)


@pytest.mark.parametrize(
    "model",
    [
        plain().refined(1e-8),
        td.VariationalDPP(rbf(0.2), td.GaussianMeasure([0, 1], [1, 2], 9.0).requires_grad_(False), 6),
        td.VariationalDPP(matern(0.4), td.GaussianMeasure([0, 1], 0.3), 6).refined(0.1),
        td.VariationalDPP(rbf(0.2), td.CountingMeasure(torch.nn.Parameter(torch.tensor(ITEMS))), 3),
    ],
)
def test_measures_and_inducing_points_come_back(tmp_path, model):
    path = tmp_path / "new folder" / "épicéa (1).pt"
    td.save(shaken(model), str(path))
    assert torch.load(path, weights_only=True)["format_version"] == 2
    assert_same(td.load(path), model)


class Own(kernels.RBFKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1**2, x2**2, **params)


def twice():
    kernel = kernels.RBFKernel()
    return kernel + kernel


@pytest.mark.parametrize(
    "build",
    [
        lambda: kernels.ScaleKernel(Own()),
        lambda: kernels.RBFKernel(lengthscale_constraint=constraints.Positive(torch.square, torch.sqrt, 0.5)),
        twice,
    ],
)
def test_a_kernel_that_cannot_be_described_must_be_given(tmp_path, build):
    model, path = shaken(td.VariationalDPP(build(), td.CountingMeasure(ITEMS), 4)), tmp_path / "model.pt"
    td.save(model, path)
    with pytest.raises(ValueError, match=r"kernel=\.\.\."):
        td.load(path)
    with pytest.raises(ValueError, match="not built like"):
        td.load(path, kernel=kernels.RQKernel())
    assert_same(td.load(path, kernel=build()), model)


def test_a_prior_on_a_function_of_a_parameter_is_not_changed_in_silence(tmp_path):
    kernel, path = kernels.RBFKernel(), tmp_path / "model.pt"
    kernel.register_prior("lengthscale_prior", priors.NormalPrior(0.0, 1.0), lambda own: own.lengthscale.log())
    with pytest.warns(UserWarning, match=r"lengthscale_prior is on a function.*kernel=\.\.\."):
        td.save(td.VariationalDPP(kernel, td.CountingMeasure(ITEMS), 4), path)
    ((_, owner, _, read, _),) = td.load(path, kernel=kernel).kernel.named_priors()
    assert read(owner).item() == pytest.approx(np.log(np.log(2)))


@pytest.mark.parametrize(
    ("name", "value"), [("loc", np.inf), ("features", -np.inf), ("log_quality", -np.inf), ("log_quality", 200.0)]
)
def test_a_model_that_could_not_be_loaded_does_not_replace_one_that_can(tmp_path, name, value):
    measure = td.GaussianMeasure([0, 1], 1) if name == "loc" else td.CountingMeasure(ITEMS, log_quality=np.zeros(12))
    model, path = td.VariationalDPP(rbf(0.2), measure, 4), tmp_path / "model.pt"
    td.save(model, path)
    written = path.read_bytes()
    getattr(measure, name).data[1] = value
    with pytest.raises(td.InputError, match=f"could not be loaded again.*{name} must be finite"):
        td.save(model, path)
    assert path.read_bytes() == written


def test_groups(tmp_path):
    models, path = {"007": plain(), "a/b": shaken(plain())}, tmp_path / "model.pt"
    td.save(models, path)
    assert_same(td.load(path, group="a/b"), models["a/b"])
    for group in (None, "7"):
        with pytest.raises(ValueError, match="'007', 'a/b'"):
            td.load(path, group=group)
    with pytest.raises(ValueError, match="group must be text"):
        td.load(path, group=["007"])


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    path = tmp_path / "model.pt"
    td.save(plain(), path)

    def fill_the_disk(contents, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(ValueError, match="No space left"):
        td.save(shaken(plain()), path)
    assert list(tmp_path.iterdir()) == [path]
    assert_same(td.load(path), plain())


def test_no_damage_goes_unnoticed(tmp_path):
    path, model = tmp_path / "model.pt", plain()
    td.save(model, path)
    whole = path.read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in range(0, len(whole), 3)]
    refused = 0
    for damaged in [b"", b"x,y\n1,2\n", whole[: len(whole) // 2], *flipped]:
        path.write_bytes(damaged)
        try:
            loaded = td.load(path)
        except td.InputError as error:
            assert "model.pt" in str(error) and "\n" not in str(error)
            refused += 1
        else:
            # The bit was in padding.
            assert loaded.parameter_values() == model.parameter_values()
    assert refused > len(flipped) / 3


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_runs_nothing_that_the_file_names(tmp_path):
    path, trace = tmp_path / "model.pt", tmp_path / "trace"
    td.save(plain(), path)
    contents = torch.load(path, weights_only=True)
    contents["models"][0]["kernel"] |= {"type": "os.mkdir", "arguments": {"path": str(trace)}}
    for write in (
        lambda: torch.save(contents, path),
        lambda: torch.save(contents | {"models": Touch(trace)}, path),
        lambda: path.write_bytes(pickle.dumps(Touch(trace))),
    ):
        write()
        with pytest.raises(ValueError, match="not a torchdpp model"):
            td.load(path)
        assert not trace.exists()


def test_other_files_are_named_for_what_they_are(tmp_path):
    path = tmp_path / "model.pt"
    with pytest.raises(ValueError, match="No such file"):
        td.load(path)
    torch.save(plain().state_dict(), path)
    with pytest.raises(ValueError, match="not written by torchdpp"):
        td.load(path)
    torch.save({"format": "torchdpp", "format_version": 3}, path)
    with pytest.raises(ValueError, match=r"version 3.*upgrade"):
        td.load(path)


def test_models_of_format_1_open():
    """The files under format-1 are never written again."""
    grid = td.load(KEPT / "models.pt", group="grid")
    assert_holds(grid.log_prob([ITEMS[:3]]), box_log_likelihood([ITEMS[:3]], [1, 1], 9, 0.2))
    free = td.load(KEPT / "models.pt", group="free")
    assert free.parameter_values() == pytest.approx({"mass": 4, "loc": 1, "scale": 2, "lengthscale": 0.5})
    assert (free.kernel.nu, free.inducing_points.tolist()) == (1.5, [[0], [1], [2]])
    assert not free.measure.loc.requires_grad
    items = td.load(KEPT / "models.pt", group="items")
    assert items.parameter_values() == pytest.approx({"outputscale": 3, "lengthscale": 0.25})
    assert items.measure.features.tolist() == ITEMS.tolist()


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path, patterns = tmp_path / "checkpoint.pt", [hard_core(12, 0.17, 0)]
    path.write_bytes((KEPT / "checkpoint.pt").read_bytes())
    result = td.fit(plain(), patterns, checkpoint=path, resume=True)
    assert result.converged
    assert result.model.parameter_values() == pytest.approx(
        td.fit(plain(), patterns).model.parameter_values(), rel=1e-3
    )
