"""A command that needs a missing extra names it before any work."""

import sys
import tomllib
from pathlib import Path

import pytest

from torchdpp.cli.main import main
from torchdpp.errors import InputError, extra_module


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("command", "module", "extra"),
    [
        ("fit optimizer=cma", "cma", "cma"),
        ("sample data.path=items.parquet", "pyarrow.parquet", "parquet"),
        ("select data.path=items.parquet", "pyarrow.parquet", "parquet"),
        # The data are not even looked for.
        ("posterior data.path=gone.csv", "arviz", "posterior"),
    ],
)
def test_a_missing_extra_is_named(command, module, extra, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, module, None)
    Path("items.parquet").write_bytes(b"PAR1\0\0\0\0PAR1")
    assert main([*command.split(), "output_dir=out"]) == 2
    printed = capsys.readouterr()
    assert f"{extra} extra" in printed.err and not printed.out and not Path("out").exists()


def test_the_advice_installs_what_the_extra_does():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for extra in project["optional-dependencies"].keys() - {"experiments", "benchmark", "dev"}:
        requirements = '" "'.join(project["optional-dependencies"][extra])
        with pytest.raises(InputError) as refusal:
            extra_module("not_installed", extra, "this")
        assert str(refusal.value) == f'this needs the {extra} extra; run pip install "{requirements}"'
