"""How often the 95 % intervals of falls and swings hold the truth, and their error beside that of least squares.

The peer is SciPy's `least_squares`. It is told the true model, and starts at the true values.

.venv/bin/python benchmarks/intervals.py [--trials N] [--only WORD]
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import jaxsar

GRAVITY = 9.81


class Case(NamedTuple):
    name: str
    path: Callable[..., np.ndarray]
    """Of the times and the parameters."""
    truth: tuple[float, ...]
    times: np.ndarray
    noise: float
    estimate: Callable[[np.ndarray, np.ndarray], Any]
    scored: tuple[str, ...]
    """What the estimate calls the first parameters."""
    disturbance: Callable[[np.ndarray, np.random.Generator], Any] = lambda *_: 0
    """What the peer is not told of."""


def parabola(times: np.ndarray, gravity: float, height: float, speed: float) -> np.ndarray:
    return height + speed * times - gravity / 2 * times**2


def solved(slope: Callable[[float, float], float], times: np.ndarray, *start: float) -> np.ndarray:
    return solve_ivp(
        lambda _, at: [at[1], slope(*at)], times[[0, -1]], start, "DOP853", times, rtol=1e-9, atol=1e-10
    ).y[0]


def dragged(times: np.ndarray, gravity: float, drag: float, height: float, speed: float) -> np.ndarray:
    return solved(lambda _, rate: -gravity - drag * abs(rate) * rate, times, height, speed)


def gusts(times: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The acceleration wanders by 0.5 m/s² in the square root of a second."""
    dt = times[1] - times[0]
    return random.normal(0, 0.5 * dt**0.5, len(times)).cumsum().cumsum().cumsum() * dt**2


def spring(times: np.ndarray, frequency: float, decay: float, size: float, phase: float, rest: float) -> np.ndarray:
    return rest + size * np.exp(-decay * times) * np.cos((frequency**2 - decay**2) ** 0.5 * times + phase)


def angle(times: np.ndarray, frequency: float, decay: float, *rest: float) -> np.ndarray:
    first, rate, size, middle = rest
    return middle + size * solved(lambda at, turn: -(frequency**2) * np.sin(at) - 2 * decay * turn, times, first, rate)


def sideways(times: np.ndarray, frequency: float, decay: float, *rest: float) -> np.ndarray:
    first, rate, size, middle = rest
    return middle + size * np.sin(angle(times, frequency, decay, first, rate, 1, 0))


SHORT, LONG, SWINGING = np.arange(40) / 60, np.arange(75) / 30, np.arange(600) / 60
FALL, SWING = (jaxsar.estimate_fall, ("gravity",)), (jaxsar.estimate_oscillation, ("natural_frequency", "decay_rate"))
CASES = [
    Case("fall, no drag", parabola, (GRAVITY, 2.5, 0), SHORT, 0.002, *FALL),
    Case("fall, faint drag", dragged, (GRAVITY, 0.001, 35, 0), LONG, 0.02, *FALL),
    Case("fall, light drag", dragged, (GRAVITY, 0.01, 35, 0), LONG, 0.02, *FALL),
    Case("fall, heavy drag", dragged, (GRAVITY, 0.07, 35, 0), LONG, 0.02, *FALL),
    Case("fall, drag and gusts", dragged, (GRAVITY, 0.02, 35, 0), LONG, 0.005, *FALL, gusts),
    Case("spring, no damping", spring, (5, 0, 1, 1, 0), SWINGING, 0.03, *SWING),
    Case("spring, light damping", spring, (5, 0.01, 1, 1, 0), SWINGING, 0.03, *SWING),
    Case("spring, heavy damping", spring, (5, 0.75, 1, 1, 0), SWINGING[:300], 0.03, *SWING),
    Case("pendulum, angle from 69°", angle, (5, 0.05, 1.2, 0, 1, 0), SWINGING, 0.01, *SWING),
    Case("pendulum, sideways from 69°", sideways, (5, 0.05, 1.2, 0, 1, 0), SWINGING, 0.01, *SWING),
]


def report(case: Case, trials: int) -> None:
    clean, ours, peers, warned = case.path(case.times, *case.truth), [], [], 0
    for seed in range(trials):
        random = np.random.default_rng(seed)
        seen = clean + random.normal(0, case.noise, len(clean)) + case.disturbance(case.times, random)
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                found = case.estimate(case.times, seen)
            except jaxsar.InputError:
                continue
        warned += bool(said)
        ours.append([getattr(found, name) for name in case.scored])
        peers.append(least_squares(lambda at, seen=seen: case.path(case.times, *at) - seen, case.truth).x)
    for index, name in enumerate(case.scored):
        (values, doubts), truth = np.array(ours)[:, index].T, case.truth[index]
        held = 100 * np.sum(np.abs(values - truth) <= 1.96 * doubts) / trials
        own, peer = (np.sqrt(np.mean((each - truth) ** 2)) for each in (values, np.array(peers)[:, index]))
        cells = (
            case.name,
            name.replace("_", " "),
            f"{held:.0f}",
            f"{own:.3g}",
            f"{peer:.3g}",
            warned,
            trials - len(ours),
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--only", default="", help="Run the cases whose names hold this word.")
    options = parser.parse_args()
    print("| case | estimate | % held | RMS error | that of least squares | warned | refused |\n" + "|---" * 7 + "|")
    for case in CASES:
        if options.only in case.name:
            report(case, options.trials)


if __name__ == "__main__":
    main()
