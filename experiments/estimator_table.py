"""Table 1 of Lavancier, Møller and Rubak: α estimated by minimum contrast on K and on g, and by maximum likelihood.

The paper's likelihood is cut off at N frequencies on each axis. Ours is not, and is set beside its largest N, 2048.
"""

import math
import sys
from typing import Any

import hydra
import numpy as np
import pandas as pd
import torch
from omegaconf import DictConfig, OmegaConf
from scipy import stats
from studies import markdown, new_folder, publish
from tqdm import tqdm

import torchdpp as td
from torchdpp.numerics.inputs import positive_number, whole_number

WINDOW = [(0, 1), (0, 1)]
MODELS: dict[int, tuple[str, Any, dict[str, float]]] = {
    1: ("Gaussian", td.spatial.GaussianDPP, {}),
    2: ("Whittle-Matérn, ν = 0.5", td.spatial.MaternDPP, {"nu": 0.5}),
    3: ("Whittle-Matérn, ν = 1", td.spatial.MaternDPP, {"nu": 1.0}),
    4: ("Cauchy, ν = 0.5", td.spatial.CauchyDPP, {"nu": 0.5}),
    5: ("Cauchy, ν = 1", td.spatial.CauchyDPP, {"nu": 1.0}),
}
ESTIMATORS: dict[str, dict[str, str]] = {
    "K": {"method": "contrast", "statistic": "K"},
    "g": {"method": "contrast", "statistic": "g"},
    "MLE": {"method": "mle"},
}
# The paper's means and standard deviations of 100 α, in the order of ESTIMATORS.
PAPER = {
    1: [(2.05, 0.58), (1.99, 0.51), (2.01, 0.43)],
    2: [(1.59, 0.88), (1.48, 0.92), (1.52, 0.67)],
    3: [(1.02, 0.46), (0.95, 0.54), (1.00, 0.37)],
    4: [(1.48, 0.68), (1.30, 0.87), (1.38, 0.55)],
    5: [(2.07, 0.83), (1.91, 0.97), (2.02, 0.61)],
}
PAPER_REPLICATES, PAPER_INTENSITY, PAPER_SHARE = 500, 200, 0.5
# The fall in log-likelihood at which a 95% interval ends.
CUT = stats.chi2.ppf(0.95, 1) / 2
# The deviation of the paper's rounding to two decimals.
ROUNDING = 0.01 / math.sqrt(12)


def measure(config: DictConfig) -> pd.DataFrame:
    """A row for each model, replicate and estimator. A model's patterns do not depend on which others are run."""
    numbers = list(config.models) if OmegaConf.is_list(config.models) else [config.models]
    if not numbers or not set(numbers) <= MODELS.keys():
        raise td.InputError(f"models must be some of {list(MODELS)}, not {config.models}")
    replicates, rows = whole_number(config.replicates, "replicates", minimum=2), []
    for number in dict.fromkeys(numbers):
        name, family, shape = MODELS[number]
        alpha = positive_number(config.share, "share") * family.alpha_limit(config.intensity, **shape).item()
        seed = np.random.SeedSequence([whole_number(config.seed, "seed", minimum=0), number]).generate_state(1)[0]
        generator = torch.Generator().manual_seed(int(seed))
        patterns = family(config.intensity, alpha, **shape).sample_points(replicates, WINDOW, generator=generator)
        for replicate, points in enumerate(tqdm(patterns, desc=name, disable=None)):
            for estimator, options in ESTIMATORS.items():
                bandwidth = config.bandwidth if estimator == "g" else None
                fit = family.fit([points], WINDOW, bandwidth=bandwidth, **options, **shape)
                found = {"alpha": fit.model.alpha.item(), "at_boundary": fit.at_boundary, "converged": fit.converged}
                if estimator == "MLE":
                    found["fall"] = fall_at(alpha, fit)
                rows.append({"model": number, "truth": alpha, "replicate": replicate, "estimator": estimator, **found})
    return pd.DataFrame(rows)


@torch.no_grad()
def fall_at(alpha: float, fit: td.spatial.SpatialFit) -> float:
    """How far the log-likelihood at this α lies below its maximum."""
    if alpha > fit.model.alpha_max:
        return math.inf
    return fit.log_likelihood - fit.model.with_parameters(alpha=alpha).log_prob(fit.realizations, WINDOW).item()


def deviations(values: np.ndarray, mean: float, deviation: float) -> tuple[float, float]:
    """How many standard errors, of both studies together, our mean and our deviation lie from the paper's.

    The estimates pile up at 0 and at α_max, so the error of a deviation is taken from their own kurtosis.
    """
    kurtosis = np.mean((values - values.mean()) ** 4) / values.var() ** 2
    variance = values.var(ddof=1) / len(values) + deviation**2 / PAPER_REPLICATES
    return (
        (values.mean() - mean) / math.sqrt(variance + ROUNDING**2),
        (values.std(ddof=1) - deviation) / math.sqrt(variance * (kurtosis - 1) / 4 + ROUNDING**2),
    )


def result_table(runs: pd.DataFrame, with_paper: bool) -> str:
    rows = []
    for (number, estimator), part in runs.groupby(["model", "estimator"], sort=False):
        values, truth = 100 * part.alpha.to_numpy(), 100 * part.truth.iloc[0]
        row = {
            "Model": MODELS[number][0],
            "True": f"{truth:.2f}",
            "Estimator": estimator,
            "Mean (deviation)": f"{values.mean():.2f} ({values.std(ddof=1):.2f})",
        }
        if with_paper:
            paper = PAPER[number][list(ESTIMATORS).index(estimator)]
            row["Paper"] = "{:.2f} ({:.2f})".format(*paper)
            row["Standard errors apart"] = "{:+.1f} ({:+.1f})".format(*deviations(values, *paper))
        row["Root mean square error"] = f"{np.sqrt(np.mean((values - truth) ** 2)):.2f}"
        row["At α_max"] = f"{part.at_boundary.mean():.1%}"
        rows.append(row | {"Coverage of 95%": f"{(part.fall <= CUT).mean():.1%}" if estimator == "MLE" else ""})
    failed = int((~runs.converged).sum())
    return markdown(f"100 α over {runs.replicate.nunique()} patterns each; {failed} fits did not converge:", rows)


@hydra.main(config_path="conf", config_name="estimator_table", version_base="1.3")
def main(config: DictConfig) -> None:
    try:
        runs = measure(config)
    except td.InputError as error:
        sys.exit(f"error: {error}")
    folder = new_folder(config, "estimator-table")
    runs.to_csv(folder / "runs.csv", index=False)
    publish(folder, [result_table(runs, (config.intensity, config.share) == (PAPER_INTENSITY, PAPER_SHARE))])


if __name__ == "__main__":
    main()
