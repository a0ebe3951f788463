"""Time `jaxsar fit` beside an earlier release, with an empty cache of compiled code and with a full one.

    .venv/bin/python benchmarks/fitting.py CHECKOUT TAKE [LARGE_TAKE]

CHECKOUT is a clone at that release. It fits TAKE, and today's code fits both takes. Run nothing else meanwhile.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def seconds(checkout: Path, take: Path, folder: str) -> float:
    command = [sys.executable, "-m", "jaxsar", "fit", take.resolve(), "--out", f"{folder}/model.jaxsar"]
    start, settings = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
    subprocess.run(command, cwd=checkout, env=settings, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("takes", type=Path, nargs="+")
    given, here = parser.parse_args(), Path(__file__).parents[1]
    jobs = [("the release", given.checkout, given.takes[0]), *(("today", here, take) for take in given.takes)]
    print(f"{'':44}{'first, s':>9}{'again, s':>9}")
    for name, checkout, take in jobs:
        with tempfile.TemporaryDirectory() as folder:
            times = [seconds(checkout, take, folder) for _ in range(2)]
        print(f"{name:22}{take.name:22}{times[0]:9.0f}{times[1]:9.0f}", flush=True)


if __name__ == "__main__":
    main()
