"""Time jaxsar beside its peers, in one run on whatever device JAX finds.

    .venv/bin/python benchmarks/speed.py [filters] [tracker] [--rounds N]

It needs the development packages, which scripts/test installs. Run nothing else meanwhile.
"""

import argparse
import os
import platform
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

# One BLAS thread is the faster setting for both sides at these sizes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import numpy as np
from dynamax_peer import dynamax_filter

import jaxsar
from jaxsar.core.backend import tuned_jit

THESIS_MATERIAL = {"stiffness": 420.0, "damping": 0.05, "transverse_damping": 0.05, "node_mass": 0.13}
MARKER_NOISE = 5e-4


def race(runners: dict[str, Callable[[], Any]], rounds: int) -> tuple[dict[str, float], dict[str, Any]]:
    """The median time of each runner, and its result. They take turns, so that a busy spell slows all alike."""
    results = {name: jax.block_until_ready(run()) for name, run in runners.items()}
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds):
        for name, run in runners.items():
            start = time.perf_counter()
            jax.block_until_ready(run())
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(taken)) for name, taken in times.items()}, results


def sheet(rows: int, columns: int, width: float, height: float, **options: Any) -> jaxsar.Cloth:
    positions = jaxsar.hanging_grid(np.linspace(0, width, columns), np.linspace(0, height, rows))
    return jaxsar.Cloth.grid(positions, (rows, columns), pinned=range(columns), **options)


def thesis_sheet(rows: int, columns: int, width: float, height: float, **material: float) -> jaxsar.Cloth:
    return sheet(rows, columns, width, height, law=jaxsar.Hooke(), forces=[jaxsar.Gravity.with_up("y")], **material)


def with_noise(positions: jax.Array | np.ndarray, random: np.random.Generator | int = 0) -> np.ndarray:
    return np.asarray(positions) + np.random.default_rng(random).normal(0, MARKER_NOISE, positions.shape)


def filters(rounds: int) -> None:
    print("One predict and update of the thesis's 5 x 4 cloth (96 states), in ms")
    print(f"{'':14}{'jaxsar':>8}{'dynamax':>9}{'ratio':>7}{'tuned':>8}{'ratio':>7}   largest difference in position")
    for precision in ("float64", "float32"):
        with jax.enable_x64(precision == "float64"):
            for name, filter in (("CKF", jaxsar.CubatureKalman()), ("EKF", jaxsar.ExtendedKalman())):
                ms, difference = filter_race(filter, rounds)
                peers = "".join(f"{ms[peer]:8.2f} {ms[peer] / ms['ours']:6.1f} " for peer in ("peer", "tuned"))
                print(f"{name} {precision:10}{ms['ours']:8.3f} {peers}  {difference:.0e} m", flush=True)
                if not difference < MARKER_NOISE / 10:
                    raise SystemExit("The two filters disagree, so their times cannot be compared.")


def thesis_problem(
    frames: int, dt: float, process: float = 1e-4
) -> tuple[jaxsar.Cloth, jaxsar.StateSpaceModel, jaxsar.Gaussian, jax.Array]:
    """The thesis's 5 x 4 cloth after a kick: its model, the filter's start, and the measurements."""
    cloth, integrator = thesis_sheet(5, 4, 0.57, 0.81, **THESIS_MATERIAL), jaxsar.BackwardEuler(semidefinite=False)
    kicked = cloth.at_rest()._replace(velocities=jnp.zeros((20, 3)).at[4:, 2].set(1.0))
    path = jaxsar.simulate(cloth, frames, dt, integrator=integrator, start=kicked)
    measurements = jnp.asarray(with_noise(path.positions[:, 4:].mT.reshape(frames, -1)))
    plain = jaxsar.ClothTracker.plain(cloth, noise=jaxsar.PlainNoise(process, MARKER_NOISE**2))
    mean = jnp.concatenate([kicked.positions[4:].T.ravel(), kicked.velocities[4:].T.ravel()])
    return (
        cloth,
        replace(plain, integrator=integrator).dynamics(),
        jaxsar.Gaussian(mean, 1e-6 * jnp.eye(96)),
        measurements,
    )


def filter_race(
    filter: jaxsar.Filter, rounds: int, frames: int = 200, dt: float = 0.01
) -> tuple[dict[str, float], float]:
    cloth, model, start, measurements = thesis_problem(frames, dt)
    # dynamax updates before it predicts, so it starts from the first prediction.
    first = jax.jit(lambda: filter.predict(model, start, dt))()
    cubature = isinstance(filter, jaxsar.CubatureKalman)
    peer = dynamax_filter(cloth, first, model.process_noise(start.mean, dt), model.measurement_noise(), dt, cubature)

    def means_only(belief: jaxsar.Gaussian) -> jax.Array:
        return belief.mean

    def ours() -> jax.Array:
        return jaxsar.run_filter(filter, model, start, measurements, dt, keep=means_only).beliefs

    # The tuned peer gets the compiler options that jaxsar gives itself.
    as_it_comes, tuned = jax.jit(peer), tuned_jit(peer)
    runners = {"ours": ours, "peer": lambda: as_it_comes(measurements), "tuned": lambda: tuned(measurements)}
    seconds, means = race(runners, rounds)
    difference = float(np.abs(means["peer"] - means["ours"])[:, :48].max())
    return {name: 1e3 * taken / frames for name, taken in seconds.items()}, difference


def frame_times(rows: int, columns: int, filter: jaxsar.Filter, frames: int, **options: Any) -> np.ndarray:
    """Milliseconds for each step of the default tracker, on a towel under a fan."""
    settling = min(frames, 50)
    air = jaxsar.AirDrag(flows=[jaxsar.Fan([0.3, -0.5, -1], [0, 0, 1], speed=2.4)])
    path = jaxsar.simulate(
        sheet(rows, columns, 0.57, 0.81, forces=[jaxsar.Gravity.with_up("y"), air]), frames + settling
    )
    follower = jaxsar.ClothTracker(sheet(rows, columns, 0.57, 0.81), filter, **options)
    state, times = follower.init(), []
    for frame in jaxsar.Take(np.arange(frames + settling) / 100, with_noise(path.positions)):
        start = time.perf_counter()
        state, forecast = follower.step(state, frame)
        np.asarray(forecast.positions)
        times.append(1e3 * (time.perf_counter() - start))
    return np.array(times[settling:])


def tracker(rounds: int) -> None:
    print("The default tracker, frame by frame with its 75 ms forecast: 5 x 4 markers, 180 states, float32, in ms")
    print(f"{'':5}{'mean':>7}{'median':>8}{'99 %':>7}{'frames/s':>10}")
    for name, filter in (("EKF", jaxsar.ExtendedKalman()), ("CKF", jaxsar.CubatureKalman())):
        times = frame_times(5, 4, filter, 200 * rounds)
        mean, (median, slow) = times.mean(), np.percentile(times, [50, 99])
        print(f"{name:5}{mean:7.2f}{median:8.2f}{slow:7.2f}{1e3 / mean:10.0f}", flush=True)


def main(description: str | None, *functions: Callable[[int], None]) -> None:
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all unless given")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    if not set(arguments.parts) <= set(parts) or arguments.rounds < 1:
        parser.error(f"the parts are {', '.join(parts)}, and there must be at least one round")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {platform.machine()}, {os.cpu_count()} cores")
    for name in arguments.parts or parts:
        print()
        parts[name](arguments.rounds)


if __name__ == "__main__":
    main(__doc__, filters, tracker)
