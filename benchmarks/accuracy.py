"""Fit the public recordings with no layout flags, and score other takes with that model and with none.

    .venv/bin/python benchmarks/accuracy.py DATA TOOLS OUT [CASE...] [--filter NAME]

DATA holds real-cloth/, show/, towel/, ropes/ and cloth-depth/. TOOLS holds the independent scripts that come with them,
which stick markers on a simulated cloth and do the scoring. Models and baselines that are in OUT are used again.
"""

import argparse
import importlib
import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import jaxsar
from jaxsar.takes.scores import Score, baseline_distances, coverage, targets
from jaxsar.tracking.tracker import TRACKER_FILTERS


class Case(NamedTuple):
    fitting: str
    scored: str
    pinned: tuple[int, ...]
    horizon: float = 0.075
    markers: str = ""
    """How to stick markers on a simulated surface."""


BAR = (0, 1, 2, 3)
CASES = {
    **{name: Case(f"real-cloth/{name}-fit*", f"real-cloth/{name}-test*", (0, 2)) for name in ("free", "bar", "table")},
    **{
        f"{name}-exports": Case(f"real-cloth/exports/{name}-fit*", f"real-cloth/exports/{name}-test*", (0, 2))
        for name in ("free", "bar")
    },
    "show": Case("show/fan-a*", "show/*-b*", BAR, markers="--grid=5x4"),
    "scattered": Case("show/mixed-a*", "show/fan-b*", BAR, markers="--scatter=30"),
    "dense": Case("show/mixed-a*", "show/mixed-b*", tuple(range(13)), markers="--grid=17x13"),
    **{name: Case(f"towel/{name}-a.csv", f"towel/{name}-b.csv", BAR) for name in ("fan", "shake")},
    **{
        f"rope{n}": Case(f"ropes/rope{n}-fit*", f"ropes/rope{n}-test*", (0, 1, m - 2, m - 1))
        for n, m in enumerate((13, 12, 12, 12, 12), start=1)
    },
    **{
        grid: Case(f"cloth-depth/{grid}-fit.csv", f"cloth-depth/{grid}-test.csv", pinned, 0.3)
        for grid, pinned in (("4x4", (0, 3)), ("7x7", (0, 6)))
    },
}


def python(*arguments: object) -> str:
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


class Bench:
    def __init__(self, name: str, given: argparse.Namespace) -> None:
        self.name, self.case, self.given, self.out = name, CASES[name], given, given.out / name
        self.out.mkdir(parents=True, exist_ok=True)
        self.model, self.fitting = self.out / "model.jaxsar", self.takes(self.case.fitting)
        if not self.model.exists():
            start = time.perf_counter()
            python("-m", "jaxsar", "fit", *self.fitting, "--out", self.model, "--horizon", self.case.horizon)
            print(f"{name}: fitted in {time.perf_counter() - start:.0f} s", flush=True)
        self.tracker = jaxsar.load_model(self.model)
        if given.filter:
            self.tracker = replace(self.tracker, filter=TRACKER_FILTERS[given.filter]())

    def takes(self, pattern: str) -> list[Path]:
        paths = sorted(self.given.data.glob(pattern))
        if not self.case.markers:
            return paths
        for path in paths:
            python("-B", self.given.tools / "markers.py", path, self.out / f"{path.stem}.csv", self.case.markers)
        return [self.out / f"{path.stem}.csv" for path in paths]

    def score(self, path: Path, label: str, forecast: jaxsar.Forecast) -> None:
        """The scorer's RMS error, its ratio to the scorer's best baseline, and the coverage of the 95 % region."""
        truth = path.with_suffix(".truth.csv") if self.case.markers else path
        jaxsar.write_take(written := self.out / "forecast.csv", forecast.as_take())
        scorer, pins, baselines = (
            importlib.import_module("score"),
            list(self.case.pinned),
            self.out / f"{path.stem}.json",
        )
        figures = scorer.score(path, written, pins, truth, baselines=not baselines.exists())
        if not baselines.exists():
            baselines.write_text(json.dumps(figures["rms_mm"] / figures["ratio_to_best_baseline"]))
        ratio, wanted = figures["rms_mm"] / json.loads(baselines.read_text()), self.wanted(truth)
        covered = coverage(forecast.positions, forecast.covariance, wanted)
        found = f"{figures['rms_mm']:7.2f} mm  ratio {ratio:.3f}  covered {covered:.3f}"
        print(f"{self.name:13}{path.stem:13}{label:26}{found}", flush=True)

    def wanted(self, truth: Path) -> np.ndarray:
        take = jaxsar.read_take(truth)
        return targets(take, self.case.horizon, int(np.searchsorted(take.times, take.times[0] + 1)), self.case.pinned)

    def usual(self, path: Path) -> None:
        take = jaxsar.read_take(path)
        self.score(path, "fitted", self.tracker.run(take, uncertainty=True))
        self.score(path, "no model", jaxsar.unrehearsed_tracker(take, self.case.horizon).run(take, uncertainty=True))
        wanted = self.wanted(path.with_suffix(".truth.csv") if self.case.markers else path)
        rehearsal = [jaxsar.read_take(each) for each in self.fitting]
        ridge = baseline_distances([take], [wanted], self.case.horizon, rehearsal)["ridge regression"]
        print(f"{self.name:13}{path.stem:13}{'ridge regression':26}{1e3 * Score.of(ridge).rms:7.2f} mm", flush=True)

    def export(self, path: Path) -> None:
        """Scored against the same take's tidy table. Its columns are told from the first frames of both."""
        forecast, tidy = self.tracker.run(jaxsar.read_take(path), uncertainty=True), path.parents[1] / path.name
        truth = jaxsar.read_take(tidy)
        order = np.linalg.norm(truth.positions[0, :, None] - forecast.estimate[0], axis=-1).argmin(axis=1)
        parts = {name: getattr(forecast, name)[: len(truth), order] for name in ("positions", "covariance")}
        self.score(tidy, "raw, fitted on one raw", forecast._replace(times=truth.times + self.case.horizon, **parts))
        whole = Bench(self.name.removesuffix("-exports"), self.given).tracker
        self.score(tidy, "raw, fitted on all", whole.run(jaxsar.read_take(path), uncertainty=True))

    def falls(self, path: Path) -> None:
        """Each free marker in turn drops to the floor a third of the way through, and its true place is scored."""
        take, wanted = jaxsar.read_take(path), self.wanted(path)
        first, floor = len(take) // 3, np.nanmin(take.positions[..., 1]) - 0.6
        clean, factors = Score.of(np.linalg.norm(self.tracker.run(take).positions - wanted, axis=-1)).rms, {}
        for marker in np.setdiff1d(np.arange(take.marker_count), self.case.pinned).tolist():
            positions = take.positions.copy()
            positions[first:, marker] = positions[first, marker]
            drop = 4.905 * (take.times[first:] - take.times[first]) ** 2
            positions[first:, marker, 1] = np.maximum(positions[first, marker, 1] - drop, floor)
            positions[first:, marker] += np.random.default_rng(0).normal(0, take.noise(), (len(drop), 3))
            forecast = self.tracker.run(replace(take, positions=positions))
            factors[marker] = round(Score.of(np.linalg.norm(forecast.positions - wanted, axis=-1)).rms / clean, 2)
        print(f"{self.name:13}{path.stem:13}factors on the error when a marker falls: {factors}", flush=True)

    def run(self) -> None:
        for path in (paths := self.takes(self.case.scored)):
            (self.export if self.name.endswith("-exports") else self.usual)(path)
        if self.name in ("fan", "free"):
            self.falls(paths[0])
        if self.name == "fan":
            points = jaxsar.read_take(paths[0].with_suffix(".unlabelled.csv"))
            self.score(paths[0], "unlabelled", self.tracker.run(points, unlabelled=True, uncertainty=True))
        if self.name == "scattered":
            meshes, surface = self.out / f"meshes-{time.time():.0f}", self.given.data / f"show/{paths[0].stem}.npz"
            python("-m", "jaxsar", "project", paths[0], "--model", self.model, "--meshes", meshes, "--rate", 10)
            print("surface", python("-B", self.given.tools / "score_surface.py", meshes, surface), end="", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("data", "tools", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; all unless given")
    parser.add_argument("--filter", choices=TRACKER_FILTERS)
    given = parser.parse_args()
    sys.path.insert(0, str(given.tools))
    sys.dont_write_bytecode = True
    for name in given.cases or CASES:
        Bench(name, given).run()


if __name__ == "__main__":
    main()
