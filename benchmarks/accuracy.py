"""Fit and score the public recordings with the contract's flags alone.

    .venv/bin/python benchmarks/accuracy.py DATA SCORER OUT [CASE...] [--filter NAME]

DATA holds towel/, ropes/ and cloth-depth/. SCORER is the independent scoring script that comes with them. Models and
forecasts go to OUT, and a model that is already there is used again.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Case(NamedTuple):
    fitting: str
    scored: str
    grid: str
    pinned: str
    up: str
    horizon: str = "0.075"


CASES = {
    **{name: Case(f"towel/{name}-a.csv", f"towel/{name}-b.csv", "5x4", "0,1,2,3", "y") for name in ("fan", "shake")},
    **{
        f"rope{n}": Case(f"ropes/rope{n}-fit*.csv", f"ropes/rope{n}-test*.csv", f"{m}x1", f"0,1,{m - 2},{m - 1}", "z")
        for n, m in enumerate((13, 12, 12, 12, 12), start=1)
    },
    **{
        grid: Case(f"cloth-depth/{grid}-fit.csv", f"cloth-depth/{grid}-test.csv", grid, pinned, "z", "0.3")
        for grid, pinned in (("4x4", "0,3"), ("7x7", "0,6"))
    },
}


def python(*arguments: object) -> str:
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("data", "scorer", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; all unless given")
    parser.add_argument("--filter", default="ekf")
    given = parser.parse_args()
    for name in given.cases or CASES:
        case, model, start = CASES[name], given.out / f"{name}.jaxsar", time.perf_counter()
        if not model.exists():
            flags = ("--grid", case.grid, "--pinned", case.pinned, "--up", case.up, "--horizon", case.horizon)
            python("-m", "jaxsar", "fit", *sorted(given.data.glob(case.fitting)), "--out", model, *flags)
            print(f"{name}: fitted in {time.perf_counter() - start:.0f} s", flush=True)
        for take in sorted(given.data.glob(case.scored)):
            forecast = given.out / f"{take.stem}.{given.filter}.csv"
            python("-m", "jaxsar", "track", take, "--model", model, "--out", forecast, "--filter", given.filter)
            print(take.stem, json.loads(python(given.scorer, take, forecast, "--pinned", case.pinned)), flush=True)


if __name__ == "__main__":
    main()
