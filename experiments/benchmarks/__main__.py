"""Runs each group of benchmarks in a process of its own, and writes its tables. Exits with 1 if a target is missed."""

import argparse
import sys
import traceback
from pathlib import Path

from . import GROUPS, PAGE
from .page import write_part
from .records import tables
from .running import in_new_process, run_group
from .summary import draw_summary


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"by default all of {', '.join(GROUPS)}")
    parser.add_argument("--page", type=Path, default=PAGE, help="a copy of docs/performance.md to write to instead")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"no group {min(unknown)!r}; there are {', '.join(GROUPS)}")
    from .machine import describe

    # The page's head must go on describing the groups that are not run.
    machine = describe()
    apart = f"\n\nMeasured apart from the rest, on:\n\n{machine}" if options.groups else ""
    if not apart:
        write_part(options.page, "machine", machine)
    faults = []
    for group in options.groups or GROUPS:
        print(f"\n{group}", flush=True)
        try:
            records = in_new_process(run_group, group)
        except Exception:
            # The other groups' minutes are not lost for it.
            traceback.print_exc()
            faults.append(f"{group} failed, and keeps its earlier table")
            continue
        write_part(options.page, group, tables(records) + apart)
        faults += [f"missed: {' | '.join(record.cells())}" for record in records if not record.met]
    draw_summary(options.page)
    print(f"\nWrote {options.page}", *faults, sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
