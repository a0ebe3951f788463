"""Time `jaxsar fit`, with an empty cache of compiled code and with a full one. Run nothing else meanwhile.

.venv/bin/python benchmarks/fitting.py TAKE...
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def seconds(take: Path, folder: str) -> float:
    command = [sys.executable, "-m", "jaxsar", "fit", take.resolve(), "--out", f"{folder}/model.jaxsar"]
    start, settings = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
    subprocess.run(command, env=settings, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("takes", type=Path, nargs="+")
    print(f"{'':22}{'first, s':>9}{'again, s':>9}")
    for take in parser.parse_args().takes:
        with tempfile.TemporaryDirectory() as folder:
            times = [seconds(take, folder) for _ in range(2)]
        print(f"{take.name:22}{times[0]:9.0f}{times[1]:9.0f}", flush=True)


if __name__ == "__main__":
    main()
