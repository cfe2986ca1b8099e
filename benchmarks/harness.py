"""What the benchmarks share: the data, the judge, and the one table in docs/benchmarks.md."""

import argparse
import csv
import inspect
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

# Everything is measured on one core, so this must come before NumPy is imported.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = os.environ[
    "RAYON_NUM_THREADS"
] = "1"

import numpy as np
import scipy.linalg

import bmilang as bl

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("BMILANG_DATA", ROOT.parent / "shared"))
PAGE = ROOT / "docs" / "benchmarks.md"
if not (DATA / "yardstick.py").exists():
    sys.exit(f"There is no benchmark data in {DATA}; set BMILANG_DATA to its folder.")
sys.dont_write_bytecode = True
sys.path += [str(DATA), str(ROOT)]

import yardstick  # noqa: E402


class Figure(NamedTuple):
    what: str
    measured: str


def read_table(folder):
    with open(DATA / folder / "reference.csv") as table:
        return {next(iter(row.values())): row for row in csv.DictReader(table)}


REFERENCE = read_table("compleib")


def plants(fewest=0, most=49):
    """The names of the stabilisable plants with that many states; by default, the small set."""
    rows = REFERENCE.items()
    return [
        name
        for name, row in rows
        if fewest <= int(row["nx"]) <= most and row["best_known"] != "inf"
    ]


def ours(name):
    return bl.load_plant(DATA / "compleib" / f"{name}.mat")


def theirs(name):
    return yardstick.load(DATA / "compleib" / f"{name}.mat")


def best_known(name):
    return float(REFERENCE[name]["best_known"])


def hits(name, value, margin=0.01):
    return value <= (1 + margin) * best_known(name) + 1e-4


def judge(name, controller):
    """The yardstick's norm for a gain or a dynamic controller."""
    if controller is None:
        return np.inf
    plant = theirs(name)
    if not isinstance(controller, bl.StateSpace):
        return yardstick.closed_loop_norm(plant, controller)
    k = controller.nstates
    corners = [(k, k), (k, 0), None, (0, k), None, (0, 0), (0, k), (k, 0)]
    blocks = (
        scipy.linalg.block_diag(M, np.eye(k) if c is None else np.zeros(c))
        for M, c in zip(plant, corners, strict=True)
    )
    gain = np.block([[controller.D, controller.C], [controller.B, controller.A]])
    try:
        return yardstick.closed_loop_norm(yardstick.Plant(*blocks), gain)
    except ArithmeticError:
        # AB13DD did not converge. What cannot be judged is no hit.
        return np.inf


def timed(function, *args, **keywords):
    began = time.perf_counter()
    return function(*args, **keywords), time.perf_counter() - began


def geometric_mean(ratios):
    return float(np.exp(np.mean(np.log(ratios))))


def log(*cells):
    print(
        "   ", *(f"{c:<12.7g}" if isinstance(c, float) else f"{c!s:<15}" for c in cells), flush=True
    )


def tally(outcomes):
    """'7 of 9 (not A, B)', for a dict from names to success."""
    missed = [name for name, success in outcomes.items() if not success]
    listing = f" (not {', '.join(missed)})" if 0 < len(missed) <= 10 else ""
    return f"{len(outcomes) - len(missed)} of {len(outcomes)}{listing}"


def main(sections):
    """Run the sections named on the command line, or all, and put their figures in the table."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(by_name))
    chosen = parser.parse_args().sections or list(by_name)
    if unknown := set(chosen) - set(by_name):
        parser.error(f"there is no section {', '.join(unknown)}; choose from {', '.join(by_name)}")
    bl.synthesize(bl.load_plant("mass_spring:30"), starts=1)  # loads what is imported on first use
    for name in chosen:
        print(f"{name}: {by_name[name].__doc__}", flush=True)
        label = f"`{Path(inspect.getfile(by_name[name])).stem} {name}`"
        rows = [f"| {label} | {f.what} | {f.measured} |" for f in by_name[name]()]
        print(*rows, sep="\n", flush=True)
        _replace_rows(f"| {label} |", rows)


def _replace_rows(prefix, rows):
    lines = PAGE.read_text(encoding="utf-8").splitlines()
    old = [k for k, line in enumerate(lines) if line.startswith(prefix)]
    end = max(k for k, line in enumerate(lines) if line.startswith("|")) + 1
    lines[slice(old[0], old[-1] + 1) if old else slice(end, end)] = rows
    PAGE.write_text("\n".join(lines) + "\n", encoding="utf-8")
