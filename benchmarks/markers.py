"""What a frame costs as the markers grow in number.

    .venv/bin/python benchmarks/markers.py [--rounds N]

Each frame goes through `step` with its forecast, as it does live. The trackers take turns, so that a busy spell slows
all alike. Run nothing else meanwhile.
"""

import argparse
import os
import resource
import time

# As the commands set them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "0")

import numpy as np
from speed import sheet, with_noise

import jaxsar

FRAMES_IN_A_TURN = 100
GRIDS = ((5, 4), (7, 7), (17, 13), (40, 25), (50, 40))


class Runner:
    """A tracker on a sheet that waves. If unlabelled, the points are shuffled and a twentieth of them are hidden."""

    def __init__(self, rows: int, columns: int, unlabelled: bool) -> None:
        cloth = sheet(rows, columns, *np.maximum([0.57, 0.81], [0.04 * columns, 0.04 * rows]))
        self.tracker, self.rest = jaxsar.ClothTracker(cloth), np.asarray(cloth.rest_positions)
        self.name = f"{rows} x {columns}, {type(self.tracker.filter).__name__}" + ", unlabelled" * unlabelled
        self.state, self.unlabelled, self.times = self.tracker.init(), unlabelled, []
        self.random = np.random.default_rng(0)

    def turn(self) -> None:
        across, down = self.rest[:, 0], -self.rest[:, 1]
        for _ in range(FRAMES_IN_A_TURN):
            now = len(self.times) / 100
            wave = 0.1 * down * np.sin(5 * now - 2 * down + 2 * across) * min(now, 1)
            points = with_noise(self.rest + np.outer(wave, [0, 0, 1]), self.random)
            if self.unlabelled:
                points = self.random.permutation(points)[len(points) // 20 * (now > 0.2) :]
            start = time.perf_counter()
            self.state, forecast = self.tracker.step(self.state, jaxsar.Frame(points, 0.01), unlabelled=self.unlabelled)
            np.asarray(forecast.positions)
            self.times.append(1e3 * (time.perf_counter() - start))
        if np.abs(np.asarray(forecast.estimate)[:, 2] - wave).max() > 0.02:
            raise SystemExit(f"{self.name} has lost the cloth, so its times mean nothing.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=8)
    given = parser.parse_args()
    runners = [Runner(*grid, False) for grid in GRIDS]
    runners += [Runner(*grid, True) for grid in GRIDS[2:4]]
    for _ in range(1 + given.rounds):
        for runner in runners:
            runner.turn()
    print(f"{'markers':36}{'mean ms':>8}{'99 %':>7}")
    times = [np.array(runner.times[FRAMES_IN_A_TURN:]) for runner in runners]
    for runner, taken in zip(runners, times, strict=True):
        mean, slow = taken.mean(), np.percentile(taken, 99)
        print(f"{runner.name:36}{mean:8.2f}{slow:7.2f}")
    print(f"Peak memory of all together: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
