"""The table that ends ``torchdpp fit --multirun``."""

from typing import Any, NamedTuple

from torchdpp.cli.text import aligned, interval_text

# Of baskets, these describe the items to the model, and leave what is observed as it is.
_OF_FEATURES = ("features", "id", "columns", "decimal", "features_format")


class SweptJob(NamedTuple):
    """A job's overrides, its ``data`` section, and its entries of ``result.json``, which are none if it failed."""

    overrides: list[str]
    data: Any
    entries: list[dict[str, Any]]


def comparison(jobs: list[SweptJob]) -> str:
    """A row for each fit, with those on the same data together. None is ranked: they differ in their parameters."""
    shared = set(jobs[0].overrides).intersection(*(job.overrides for job in jobs))
    seen: list[Any] = []
    rows, failures = [], []
    for number, job in enumerate(jobs):
        names = {"job": str(number), "overrides": " ".join(item for item in job.overrides if item not in shared)}
        if not job.entries:
            failures.append(names | {"converged": "failed"})
        for entry in job.entries:
            if (observed := _observed(job.data, entry)) not in seen:
                seen.append(observed)
            rows.append(names | _cells(entry) | {"data": str(seen.index(observed) + 1)})
    rows = [*sorted(rows, key=lambda row: int(row["data"])), *failures]
    titles = ["data"] * (len(seen) > 1) + ["job", "overrides", "group", "log-likelihood", "held out", "converged"]
    titles = [title for title in titles if any(row.get(title) for row in rows)]
    lines = aligned([titles, *([row.get(title, "") for title in titles] for row in rows)])
    warning = "Compare only rows with the same number under data; the others were fitted to other data."
    return "\n".join(["", "Jobs of the sweep", *lines, *[warning] * (len(seen) > 1)])


def _observed(data: Any, entry: dict[str, Any]) -> Any:
    """What two fits must share for their likelihoods to be of the same thing."""
    left_out = _OF_FEATURES if entry.get("kind") == "subsets" else ()
    return {key: data[key] for key in data if key not in left_out}, entry["group"], entry.get("unscored_baskets")


def _cells(entry: dict[str, Any]) -> dict[str, str]:
    held_out = entry["validation_log_likelihood"]
    return {
        "group": entry["group"] or "",
        "log-likelihood": interval_text(entry["log_likelihood"]) + " (periodic)" * (entry.get("method") == "periodic"),
        "held out": "" if held_out is None else interval_text(held_out),
        "converged": "yes" if entry["converged"] else "NO",
    }
