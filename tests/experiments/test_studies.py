import numpy as np
import pandas as pd
import pytest
import torch

pytest.importorskip("sklearn")


def test_timing_study_times_every_case_on_kernels_of_the_stated_size(run):
    study, folder, runs = run("sampler_timing", "sizes=[100]", "repeats=2", "enough_seconds=100")
    assert runs.groupby(["kernel", "expected", "method"]).size().tolist() == [2] * 24
    size = runs["expected"].map({"4%": 4, "20": 20})
    assert (runs["points"] == size)[runs["kernel"] == "projection"].all()
    assert (runs["candidates"] >= size)[runs["method"] == "thinning"].all()
    for name in study.TITLES:
        (kernel,) = study.marginal_kernels(name, 100, [20], torch.Generator().manual_seed(0))
        values = torch.linalg.eigvalsh(kernel)
        assert kernel.is_complex() == (name == "ginibre")
        assert values.sum().item() == pytest.approx(20)
        assert -1e-10 < values.min() < values.max() < 1 + 1e-10
    assert "| Thinning | probabilities q |" in (folder / "tables.md").read_text(encoding="utf-8")
    assert (folder / "study-timing.png").is_file()


def test_kmeans_study_repeats_and_finds_repulsive_starts_better(run):
    overrides = ("points=200", "clusters=6", "lengthscales=[0.2]", "data_sets=3", "starts=12")
    study, folder, runs = run("kmeans_initialization", *overrides)
    distortion = runs.groupby("start")["distortion"].mean()
    assert distortion["DPP, ℓ = 0.2"] < 0.8 * distortion[study.INDEPENDENT]
    assert distortion["k-DPP, ℓ = 0.2"] < 0.8 * distortion[study.UNIFORM]
    assert (runs["centroids"] == 6)[~runs["start"].str.startswith(("DPP", study.INDEPENDENT))].all()
    assert (folder / "study-kmeans.png").is_file()
    pd.testing.assert_frame_equal(run("kmeans_initialization", *overrides)[2], runs)

    points = np.random.default_rng(0).random((200, 2))
    features = study.gaussian_features(points, 0.4)
    kernel = np.exp(-np.square(points[:, None] - points).sum(axis=-1) / (2 * 0.4**2))
    assert features.shape[1] < 200
    assert np.abs(features @ features.T - kernel).max() <= study.KERNEL_TOLERANCE
