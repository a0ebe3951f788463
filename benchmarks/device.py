"""Check the device that JAX finds against the CPU, and time batches on it. It needs no outside data.

    .venv/bin/python benchmarks/device.py [PART...]

The parts are "checks" and "batches", and both run unless one is named. It ends within eight minutes,
because a job skips the batches that would not fit in its share of the time. A check that fails sets the exit status.
"""

import argparse
import functools
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxsar
from jaxsar.compilation import compiler_options

SIZES = (1, 4, 16, 64, 256, 1024, 4096)
GPU_SIZES = (1, 1024, 64, 4096, 256, 16, 4)  # 1,024 comes early, so that it is measured whatever the compiler takes
SECONDS = 450  # for the whole script
FRAMES = 100  # of 10 ms
SWEEP = """
shape = { rows = 4, columns = 3, width = 0.4, height = 0.5 }
shake = { amplitude = [0, 0, 0.05], frequency = [0, 0, 1.0] }
run = { duration = 1.5, rate = 100 }
vary = { stiffness = [0.5, 1, 2, 4] }
"""


def sheet(rows: int, columns: int, spacing: float, **options: Any) -> jaxsar.Cloth:
    """It is let go from a level pose, and swings down from its first row."""
    points = spacing * np.array([(column, 0, row) for row in range(rows) for column in range(columns)])
    return jaxsar.Cloth.grid(points, (rows, columns), pinned=range(columns), **options)


def textile() -> jaxsar.Cloth:
    return sheet(32, 32, 0.02, material=jaxsar.Textile())


def caught() -> jaxsar.Cloth:
    """It swings down onto a ball, and folds round it."""
    return sheet(25, 25, 0.02, material=jaxsar.Textile(), obstacles=[jaxsar.Sphere([0.24, -0.25, 0.15], 0.1)])


def swung() -> jaxsar.Take:
    """Markers of 5 x 4, made on the CPU so that every device is given the same."""
    with jax.default_device("cpu"):
        path = np.asarray(jaxsar.simulate(sheet(5, 4, 0.15), 3 * FRAMES).positions)
    return jaxsar.Take(np.arange(len(path)) / 100, path + np.random.default_rng(0).normal(0, 3e-4, path.shape))


def last_pose(cloth: jaxsar.Cloth, factor: jax.Array, frames: int = FRAMES) -> jax.Array:
    return jaxsar.simulate(cloth.scaled(node_mass=factor), frames).positions[-1]


def slope(cloth: jaxsar.Cloth, factor: jax.Array, frames: int = FRAMES) -> jax.Array:
    return jax.grad(lambda factor: last_pose(cloth, factor, frames)[:, 1].mean())(factor)


def tracked(tracker: jaxsar.ClothTracker, take: jaxsar.Take, factor: jax.Array) -> jax.Array:
    tracker = eqx.tree_at(lambda each: each.cloth, tracker, tracker.cloth.scaled(factor))
    frames = jaxsar.Frame(jnp.asarray(take.positions[:FRAMES]), jnp.full(FRAMES, 0.01))
    return tracker.scan(tracker.init(), frames)[1].positions[-1]


def filtered(tracker: jaxsar.ClothTracker, take: jaxsar.Take, factor: jax.Array) -> jax.Array:
    """The bare CKF, with the 96 states of the free nodes' positions and velocities."""
    model = eqx.tree_at(lambda each: each.cloth, tracker.dynamics(), tracker.cloth.scaled(factor))
    readings = jnp.asarray(take.positions[:FRAMES, 4:].mT.reshape(FRAMES, -1))
    first = jaxsar.Gaussian(jnp.r_[readings[0], jnp.zeros(48)], 1e-4 * jnp.eye(96))
    return jaxsar.run_filter(tracker.filter, model, first, readings, dt=0.01).beliefs.mean[-1, :48]


class Job(NamedTuple):
    build: Callable[[], Callable[[jax.Array], jax.Array]]
    """It gives a function of one factor on the model's parameters."""
    tolerance: float
    """In metres, or in metres for a factor of one."""
    unit: str
    work: int = 1
    largest: int = SIZES[-1]


def jobs(take: jaxsar.Take) -> dict[str, Job]:
    def plain_ckf() -> jaxsar.ClothTracker:
        options = {"noise": jaxsar.PlainNoise(1e-6, 1e-7), "unknown_forces": None, "moving_pins": False}
        return jaxsar.ClothTracker(sheet(5, 4, 0.15), jaxsar.CubatureKalman(), learner=None, **options)

    def tracker() -> jaxsar.ClothTracker:
        return jaxsar.ClothTracker(sheet(5, 4, 0.15))

    return {
        "simulator": Job(lambda: functools.partial(last_pose, textile()), 2e-3, "cloth seconds"),
        "gradient": Job(lambda: functools.partial(slope, textile()), 5e-3, "cloth seconds"),
        "contact": Job(lambda: functools.partial(last_pose, caught()), 1e-3, "cloth seconds", largest=64),
        "CKF": Job(lambda: functools.partial(filtered, plain_ckf(), take), 1e-4, "steps", FRAMES),
        "tracker": Job(lambda: functools.partial(tracked, tracker(), take), 5e-4, "frames", FRAMES),
    }


def fitted(take: jaxsar.Take) -> float:
    return jaxsar.fit(jaxsar.ClothTracker(sheet(5, 4, 0.15), learner=None), take, steps=8).held_back["tracker"].rms


def settled() -> jax.Array:
    return jaxsar.settle(sheet(9, 9, 0.05, material=jaxsar.Textile())).state.positions


def swept() -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        (config := Path(folder) / "sweep.toml").write_text(SWEEP)
        return jaxsar.run_sweep(config, Path(folder) / "out")["rms_mm"] / 1e3


def checks(take: jaxsar.Take) -> bool:
    """Where the CPU is the device, float32 is checked against float64 instead."""
    runs = {name: (lambda job=job: job.build()(jnp.ones(())), job.tolerance) for name, job in jobs(take).items()}
    # Once the folds have formed, rounding alone moves them by a centimetre.
    runs["contact"] = lambda: last_pose(caught(), jnp.ones(()), 30), runs["contact"][1]
    runs |= {"fit": (lambda: fitted(take), 5e-4), "sweep": (swept, 2e-4), "settle": (settled, 2e-4)}
    alone = jax.default_backend() == "cpu"
    print(f"Largest differences from the CPU{' in float64' * alone}, and their limits, in mm")

    def reference(run: Callable[[], Any]) -> np.ndarray:
        with jax.default_device("cpu"), jax.enable_x64(alone):
            return np.asarray(run())

    passed = True
    with ThreadPoolExecutor(1) as pool:
        wanted = {name: pool.submit(reference, run) for name, (run, _) in runs.items()}
        for name, (run, tolerance) in runs.items():
            miss = np.abs(np.asarray(run()) - wanted[name].result()).max()
            passed &= bool(miss <= tolerance)
            print(f"  {name:12}{1e3 * miss:10.4f}{1e3 * tolerance:8.1f}{'' if miss <= tolerance else '  FAILED'}")
    return passed


def batches(take: jaxsar.Take, deadline: float) -> None:
    print("One vmap over a model's parameters: its size, seconds to compile and to run, and the work in a second")
    for done, (name, job) in enumerate(every := list(jobs(take).items())):
        function, began = jax.vmap(job.build()), time.perf_counter()
        until, compiling, widest = began + (deadline - began) / (len(every) - done), 0.0, (1, 0.0)
        for size in SIZES if jax.default_backend() == "cpu" else GPU_SIZES:
            expected = compiling + widest[1] * np.clip(size / widest[0], 1, 16)
            if size > job.largest or time.perf_counter() + expected > until:
                continue
            factors, began = jnp.linspace(1.0, 1.2, size), time.perf_counter()
            compiled = jax.jit(function).lower(factors).compile(compiler_options())
            compiling = time.perf_counter() - began
            try:
                taken = timed(compiled, factors)
                # The first run also loads the program, which matters only in a short one.
                taken = taken if taken > 5 else min(taken, timed(compiled, factors))
            except jax.errors.JaxRuntimeError as error:
                print(f"  {name:12}{size:6}  {str(error).splitlines()[0][:90]}")
                continue
            rate = size * job.work / taken
            print(f"  {name:12}{size:6}{compiling:7.1f}{taken:9.3f}{rate:12.1f} {job.unit}", flush=True)
            widest = max(widest, (size, taken))


def timed(function: Callable[..., jax.Array], *arguments: Any) -> float:
    began = time.perf_counter()
    if not np.isfinite(function(*arguments)).all():
        raise FloatingPointError("a member of the batch failed")
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parts, deadline = parser.parse_args().parts or ("checks", "batches"), time.perf_counter() + SECONDS
    print(f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind}")
    take = swung()
    passed = "checks" not in parts or checks(take)
    if "batches" in parts:
        batches(take, deadline)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
