"""Every public call says what it takes, returns and raises, has real types, and has an example that runs."""

import dataclasses
import doctest
import functools
import importlib
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from manual.pages import ROOT, read

import torchdpp as td

SECTION = re.compile(r"^(\w+):\n((?:(?: +.*)?\n)*)", re.MULTILINE)


def public_objects():
    """Each pinned class, function, method and property once, by the module and the name under which it was written."""
    found = {}
    pinned = [line for line in read(ROOT / "tests/public_names.txt").splitlines() if ":" not in line]
    for name in [*pinned, "td.nn.DPPLayer.forward", "td.nn.DiversityLoss.forward"]:
        *path, last = name.split(".")[1:]
        owner = functools.reduce(getattr, path, td)
        if inspect.ismodule(owner):
            value = getattr(owner, last)
            found[value.__module__, value.__qualname__] = value
            continue
        home = next(cls for cls in owner.__mro__ if last in vars(cls))
        value = getattr(home, last)
        is_property = isinstance(value, property | functools.cached_property)
        if home.__module__.startswith("torchdpp") and (is_property or inspect.isroutine(value)):
            found[home.__module__, f"{home.__qualname__}.{last}"] = value
    return found


PUBLIC = public_objects()
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in ROOT.glob("torchdpp/**/*.py")
    if ">>> " in read(path)
)


def faults(value):
    """What a reader of `help(value)` would miss."""
    text = inspect.cleandoc(value.__doc__ or "") if inspect.isclass(value) else inspect.getdoc(value)
    if not text:
        return ["no docstring"]
    found = ["a reST role, which Markdown does not know"] * bool(re.search(r":\w+:`", text))
    if inspect.isclass(value) and issubclass(value, BaseException):
        return found
    if isinstance(value, property | functools.cached_property):
        returned = inspect.signature(value.fget if isinstance(value, property) else value.func).return_annotation
        return found + ["no type for the result"] * is_vague(returned)
    sections, signature = dict(SECTION.findall(text + "\n")), inspect.signature(value)
    is_class = inspect.isclass(value)
    # A record is made by the library, so it lists its fields. A base class takes what `nn.Module` takes.
    is_record = is_class and (dataclasses.is_dataclass(value) or hasattr(value, "_fields"))
    inherited = is_class and value.__init__ is torch.nn.Module.__init__
    parameters = [item for item in signature.parameters.values() if item.name != "self" and not inherited]
    listed = sections.get("Args", "") + sections.get("Attributes", "") * is_record
    for item in parameters:
        if not item.name.startswith("_") and not re.search(rf"^ {{4}}\**{item.name}:", listed, re.MULTILINE):
            found.append(f"{item.name} is not under {'Attributes' if is_record else 'Args'}")
        if item.kind is not item.VAR_KEYWORD and is_vague(item.annotation):
            found.append(f"{item.name} has no real type")
    if not is_class and signature.return_annotation not in (None, "None"):
        found += ["no Returns"] * ("Returns" not in sections and "Yields" not in sections)
        found += ["no type for the result"] * is_vague(signature.return_annotation)
    found += ["no Raises"] * bool(parameters and not is_record and "Raises" not in sections)
    return found + ["no Examples"] * (">>> " not in sections.get("Examples", ""))


def is_vague(annotation):
    return annotation in (inspect.Parameter.empty, object) or bool(re.search(r"\b(Any|object)\b", str(annotation)))


@pytest.mark.parametrize("module", sorted({module for module, _ in PUBLIC}))
def test_help_is_enough_to_make_the_call(module):
    own = {name: value for (home, name), value in PUBLIC.items() if home == module}
    missing = [f"{name}: {', '.join(found)}" for name, value in own.items() if (found := faults(value))]
    assert not missing, "\n".join(missing)


def test_a_poor_docstring_would_fail():
    def call(first: object, second: int) -> int:
        """Add.

        Args:
            first: A number.
        """

    assert faults(call) == [
        "first has no real type",
        "second is not under Args",
        "no Returns",
        "no Raises",
        "no Examples",
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::.*lightning")
@pytest.mark.filterwarnings("error::torchdpp.ConvergenceWarning")
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings_run(module):
    module, report, tried = importlib.import_module(module), [], 0
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    # Only what the API reference says that its examples assume, and none of the module's own names.
    for example in doctest.DocTestFinder().find(module, globs={"td": td, "torch": torch, "np": np}):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            tried += runner.run(example, out=report.append).attempted
    plt.close("all")
    assert not report, "".join(report)
    assert tried == inspect.getsource(module).count(">>> "), "an example was skipped or not found"
