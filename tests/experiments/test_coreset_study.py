import gzip

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("sklearn")


@pytest.mark.slow
def test_coresets_find_more_rare_digits_than_chance(load, tmp_path):
    module, config = load("coreset_training", "data=[digits]", "sizes.digits=[120]", "seeds.digits=4")
    module.main(config)
    runs = pd.read_csv(next(tmp_path.glob("out/*/runs.csv")))
    means = runs[runs["cut"] == "imbalanced"].groupby("picks")[["rare", "accuracy"]].mean()
    assert set(means.index) == set(module.PICKS) and next(tmp_path.glob("out/*/study-coresets.png"))
    assert (means.loc["greedy"] > means.loc["pivoted"]).all() and (means.loc["pivoted"] > means.loc["stratified"]).all()


@pytest.mark.slow
def test_fashion_mnist_is_read_from_the_folder_named(load, tmp_path):
    module, config = load("coreset_training", f"fashion_mnist='{tmp_path}'", "components=2")
    with pytest.raises(SystemExit, match="install dataset-fashion-mnist"):
        module.fashion(config)
    images = np.repeat(np.array([0, 255, 51], np.uint8), 784)
    for part in ("train", "t10k"):
        (tmp_path / f"{part}-images-idx3-ubyte.gz").write_bytes(gzip.compress(bytes(16) + images.tobytes()))
        (tmp_path / f"{part}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(bytes(8) + bytes([4, 9, 0])))
    train, test = module.fashion(config)(None)
    assert test.labels.tolist() == [4, 9, 0]
    assert np.linalg.norm(train.features - test.features[0], axis=1) == pytest.approx([0, 28, 5.6], abs=1e-3)
