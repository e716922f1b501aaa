"""Each command runs with no extra installed, or names the one that it needs before any work."""

import json
import subprocess
import sys

import numpy as np
from oracles import hard_core

# In a process of its own, since pandas decides on import whether it has PyArrow.
SCRIPT = """
import contextlib, io, json, sys

sys.modules.update(dict.fromkeys(["arviz", "cma", "openpyxl", "pyarrow", "rdata", "sklearn", "lightning"]))
from torchdpp.cli.main import main
from torchdpp.plots import report

# The report's simulations would take longer than all the rest.
report.work_per_row = lambda rows: 0.0
outcomes = []
for number, command in enumerate(sys.argv[1:]):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
        outcomes.append([main([*command.split(), f"output_dir=out{number}"]), errors.getvalue()])
print(json.dumps(outcomes))
"""
NEEDS = {
    "fit data.path=points.csv trainer.max_epochs=1": None,
    "sample model=out0/model.pt": None,
    "select data.path=points.csv size=2": None,
    "posterior": "posterior extra",
    "fit optimizer=cma": "cma extra",
    "select data.path=points.parquet": "parquet extra",
}


def test_with_no_extras(tmp_path):
    np.savetxt(tmp_path / "points.csv", hard_core(6, 0.2, 0), delimiter=",")
    (tmp_path / "points.parquet").write_bytes(b"PAR1\0\0\0\0PAR1")
    done = subprocess.run([sys.executable, "-c", SCRIPT, *NEEDS], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for number, (extra, (status, errors)) in enumerate(zip(NEEDS.values(), json.loads(done.stdout), strict=True)):
        if extra is None:
            assert (status, errors) == (0, "")
        else:
            assert status == 2 and extra in errors and not (tmp_path / f"out{number}").exists()
