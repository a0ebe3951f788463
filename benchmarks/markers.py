"""What a frame costs as the markers grow in number, beside the bare EKF's frame of 5 x 4 markers in the same run.

    .venv/bin/python benchmarks/markers.py [labelled] [unlabelled] [--rounds N]

Each frame goes through `step` with its forecast, as it does live. Run nothing else meanwhile.
"""

import os
import resource
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from speed import main, sheet, with_noise

import jaxsar

FRAMES_IN_A_TURN = 100
GRIDS = ((5, 4), (7, 7), (17, 13), (40, 25), (50, 40))


class Runner:
    """A tracker on a sheet that waves. If unlabelled, the points are shuffled and a twentieth of them are hidden."""

    def __init__(self, rows: int, columns: int, unlabelled: bool, **options: object) -> None:
        cloth = sheet(rows, columns, *np.maximum([0.57, 0.81], [0.04 * columns, 0.04 * rows]))
        self.tracker, self.rest = jaxsar.ClothTracker(cloth, **options), np.asarray(cloth.rest_positions)
        self.name = f"{rows} x {columns}, {type(self.tracker.filter).__name__}" + ", bare" * (not self.tracker.learner)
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


def compare(rounds: int, unlabelled: bool) -> None:
    runners = [Runner(5, 4, False, learner=None), *(Runner(*grid, unlabelled) for grid in GRIDS)]
    for _ in range(1 + 2 * rounds):
        for runner in runners:
            runner.turn()
    print(f"{'markers':32}{'mean ms':>8}{'99 %':>7}{'mean over the first row':>25}")
    times = [np.array(runner.times[FRAMES_IN_A_TURN:]) for runner in runners]
    for runner, taken in zip(runners, times, strict=True):
        print(
            f"{runner.name:32}{taken.mean():8.2f}{np.percentile(taken, 99):7.2f}{taken.mean() / times[0].mean():25.1f}"
        )
    print(f"Peak memory of all together: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


def labelled(rounds: int) -> None:
    print("Labelled frames")
    compare(rounds, False)


def unlabelled(rounds: int) -> None:
    print("Unlabelled frames, but for the first row")
    compare(rounds, True)


if __name__ == "__main__":
    main(__doc__, labelled, unlabelled)
