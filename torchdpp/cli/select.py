"""``torchdpp select``: diverse rows of a table or array, picked greedily, drawn from a k-DPP, or as a coreset."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import LinearKernel
from torch import Tensor

import torchdpp as td
from torchdpp.cli.config.ensembles import build_dpp, inner_product_name, kernel_for_features
from torchdpp.cli.config.settings import amended, generator_of, reader_options, refuse_changed
from torchdpp.cli.outputs import claimed, in_sweep, job_folder, job_locked, print_notes
from torchdpp.cli.tables import check_target, write_excerpt
from torchdpp.data.features import Candidates, map_array, read_candidates, read_features
from torchdpp.data.tables.cells import shown
from torchdpp.data.tables.files import Options, open_file
from torchdpp.data.tables.formats import read_table
from torchdpp.data.tables.table import Excerpt, as_typed
from torchdpp.errors import InputError
from torchdpp.numerics.inputs import as_real, flag, one_of, whole_number
from torchdpp.numerics.quiet import ignoring_warnings
from torchdpp.selection.coreset import METHODS
from torchdpp.selection.result import MOSTLY_FILL
from torchdpp.storage.files import as_path

_TABLE = "selected.csv"
_MOST_LISTED = 10
# The keys that only some methods read.
_KEYS = {
    "greedy": ("kernel", "score_weight", "standardize_score", "query", "diversity", "signed", "window"),
    "sample": ("kernel", "score_weight", "standardize_score", "seed"),
    "coreset": ("coreset_method", "seed"),
}
_DATA_KEYS = {"score": ("greedy", "sample"), "classes": ("coreset",), "classes_path": ("coreset",)}


def run(settings: dict[str, Any]) -> None:
    folder, overwrite = job_folder(settings["output_dir"]), settings["overwrite"]
    size, method = whole_number(settings["size"], "size"), one_of(settings["method"], "method", tuple(_KEYS))
    data = settings["data"]
    if data["path"] is None:
        raise InputError("give data.path=, a table or an array with a row of features for each item")
    unread = [key for keys in _KEYS.values() for key in keys if key not in _KEYS[method]]
    refuse_changed(settings, "select", unread, f"does not apply to method={method}")
    for key, methods in _DATA_KEYS.items():
        if data.get(key) is not None and method not in methods:
            raise InputError(f"data.{key} does not apply to method={method}")
    target = _target(settings, folder)
    if target != folder / _TABLE:
        check_target(target, overwrite)
    options = reader_options(data, read_features, "path", *_DATA_KEYS)
    is_whole_array = method == "coreset" and all(value is None for value in (data.get("classes"), *options.values()))
    with job_locked(settings), claimed(folder, (_TABLE,), settings):
        if is_whole_array and (array := map_array(data["path"])) is not None:
            _check_size(size, len(array))
            indices = _coreset(settings, array, None, size).tolist()
            excerpt = Excerpt(None, [list(map(as_typed, array[row])) for row in indices])
            summary = _summary("Picked", indices, len(array))
        else:
            candidates = read_candidates(data["path"], score=data["score"], classes=data.get("classes"), **options)
            indices, table = _pick(settings, candidates, method, size).tolist(), candidates.table
            label = (
                None if candidates.label is None else (table.names[candidates.label], table.columns[candidates.label])
            )
            excerpt = table.excerpt(indices)
            summary = _summary("Drew" if method == "sample" else "Picked", indices, len(table), label)
        print_notes(write_excerpt(target, excerpt, indices, overwrite))
        print(summary)
    print(f"Wrote {target} and {folder / 'config.yaml'}")


def _check_size(size: int, rows: int) -> None:
    if size > rows:
        raise InputError(f"size is {size}, but the file has only {rows:,} rows")


def _pick(settings: dict[str, Any], candidates: Candidates, method: str, size: int) -> Tensor:
    print_notes(candidates.table.notes)
    _check_size(size, len(candidates.features))
    if method == "coreset":
        return _coreset(settings, candidates.features, candidates.classes, size)
    if method == "sample":
        return _sampled(settings, candidates.features, _log_quality(settings, candidates.scores))
    return _greedy(settings, candidates.features, _relevance(settings, candidates), size)


def _target(settings: dict[str, Any], folder: Path) -> Path:
    """The file to write. Neither it nor one that a run replaces may be the input, under any name."""
    target = folder / _TABLE if settings["output"] is None else as_path(settings["output"], "output")
    if settings["output"] is not None and in_sweep():
        if len(target.parts) > 1:
            raise InputError("in a sweep, output must be a plain file name; each job writes it to its own folder")
        target = folder / target
    others = settings["data"].get("classes_path"), settings.get("query")
    sources = [
        as_path(settings["data"]["path"], "data.path"),
        *(as_path(o, "a file") for o in others if isinstance(o, str)),
    ]
    for path in (target, folder / _TABLE, folder / "config.yaml"):
        if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
            key = "output" if path == target and settings["output"] is not None else "output_dir"
            raise InputError(f"{path} is the input, which is never replaced; choose another {key}")
    return target


def _relevance(settings: dict[str, Any], candidates: Candidates) -> dict[str, Any]:
    """The arguments of ``td.select`` that say which rows are better."""
    query, diversity = settings.get("query"), settings.get("diversity")
    if query is None and diversity is None:
        return {"log_quality": _log_quality(settings, candidates.scores)}
    refuse_changed(settings, "select", ["score_weight", "standardize_score"], "does not apply with query or diversity")
    if query is None and candidates.scores is None:
        raise InputError("diversity needs query, or data.score, the column of scores")
    if query is not None and candidates.scores is not None:
        raise InputError("query and data.score each say how relevant the rows are; give only one")
    if isinstance(query, str):
        row = read_candidates(query)
        print_notes([f"{query}: {note}" for note in row.table.notes])
        query = row.features
    if query is not None:
        query = torch.atleast_1d(as_real(query, "query").squeeze())
        if query.shape != (dim := candidates.features.shape[1],):
            found = " × ".join(map(str, query.shape))
            raise InputError(f"query must be one row of {dim} numbers, one for each feature, but has {found}")
    return {"query": query, "scores": candidates.scores, "diversity": diversity}


def _log_quality(settings: dict[str, Any], scores: Tensor | None) -> Tensor | None:
    if scores is None:
        refuse_changed(
            settings, "select", ["score_weight", "standardize_score"], "needs data.score, the column of scores"
        )
        return None
    weight = as_real(settings["score_weight"], "score_weight")
    if weight.ndim:
        raise InputError(f"score_weight must be one number, not {settings['score_weight']}")
    if flag(settings["standardize_score"], "standardize_score"):
        if scores.min() == scores.max():
            return torch.zeros_like(scores)
        # In two steps, so that no square overflows.
        scores = scores / scores.abs().max()
        scores = (scores - scores.mean()) / scores.std(correction=0)
    return as_real(weight * scores, "score_weight times the score")


def _greedy(settings: dict[str, Any], features: Tensor, relevance: dict[str, Any], size: int) -> Tensor:
    signed = flag(settings.get("signed", False), "signed")
    kernel, config = None, settings["kernel"]
    if "_target_" in config:
        kernel, notes = kernel_for_features(config, features, size)
    else:
        name, notes = inner_product_name(config)
    print_notes(notes)
    is_linear = kernel is None and name == "linear"
    if signed and (is_linear or kernel is not None):
        raise InputError("signed needs kernel=cosine")
    remedy = "kernel=gaussian" if kernel is None else "A shorter kernel.lengthscale"
    if is_linear and "log_quality" not in relevance:
        kernel = LinearKernel()
    elif is_linear:
        # The inner product is the cosine, with each row's length for a quality.
        peaks = features.abs().amax(dim=1).clamp_min(torch.finfo(features.dtype).tiny)
        log_lengths = peaks.log() + (features / peaks[:, None]).norm(dim=1).log()
        log_quality = relevance["log_quality"]
        relevance = {"log_quality": log_lengths if log_quality is None else log_quality + log_lengths}
    # The note below says the same in the command's own words.
    with ignoring_warnings(message=MOSTLY_FILL):
        selection = td.select(features, size, kernel=kernel, signed=signed, window=settings["window"], **relevance)
    if filled := int(selection.gains.isneginf().sum()):
        note = f"{filled:,} of the picks lie past the kernel's rank, so each was judged by its closest earlier pick."
        print_notes([f"{note} {remedy} tells more rows apart, unless they are duplicates."])
        print_notes(["To pick many rows that cover the data, use method=coreset."] * (2 * filled > size))
    return selection.indices


def _sampled(settings: dict[str, Any], features: Tensor, log_quality: Tensor | None) -> Tensor:
    generator = generator_of(settings)
    quality = None if log_quality is None else (log_quality - log_quality.max()).exp()
    dpp, notes = build_dpp(amended(settings, {"expected_size": None}), features, 1e-6, quality)
    print_notes(notes)
    draw: Tensor = dpp.sample_indices(generator=generator)[0]
    return draw


def _coreset(settings: dict[str, Any], features: Tensor | np.ndarray, classes: np.ndarray | None, size: int) -> Tensor:
    method: Any = one_of(settings.get("coreset_method", "pivoted"), "coreset_method", METHODS)
    if method == "greedy":
        refuse_changed(settings, "select", ["seed"], "does not apply to coreset_method=greedy, which draws nothing")
    if (path := settings["data"].get("classes_path")) is not None:
        if classes is not None:
            raise InputError("data.classes and data.classes_path each give the classes; give only one")
        classes = _read_classes(path, len(features))
    return td.coreset(features, size, classes, method, generator=generator_of(settings))


def _read_classes(path: Any, rows: int) -> np.ndarray:
    table = read_table(open_file(path, Options(), "data.classes_path"))
    if len(table) == rows - 1 and not table.headless:
        # In a column of words, only the count tells a header from a class.
        table = read_table(open_file(path, Options(header=False), "data.classes_path"))
    if len(table.names) != 1 or len(table) != rows:
        found = f"{len(table):,} rows of {len(table.names):,}"
        raise table.error(f"data.classes_path must have a class for each of the {rows:,} rows, but has {found} columns")
    return table.ids(0, "every row needs its class", exact=False)[0]


def _summary(verb: str, indices: list[int], rows: int, label: tuple[str, np.ndarray] | None = None) -> str:
    """``label`` is the name and the cells of the column that names the rows."""
    names = [str(row) if label is None else shown(label[1][row]) for row in indices[:_MOST_LISTED]]
    names += ["..."] * (len(indices) > _MOST_LISTED)
    by = "index" if label is None else shown(label[0])
    return f"{verb} {len(indices):,} of {rows:,} rows; by {by}: {', '.join(names)}"
