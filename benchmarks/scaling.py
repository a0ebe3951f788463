"""How jaxsar's costs grow, beside its peers, in one run on whatever device JAX finds.

    .venv/bin/python benchmarks/scaling.py [batches] [memory] [--rounds N]

It needs the benchmarks extra. Run nothing else meanwhile.
"""

import os
import time
from collections.abc import Callable
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(os.cpu_count()))

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import cho_factor, cho_solve
from speed import MARKER_NOISE, main, race, sheet, thesis_problem

import jaxsar
from jaxsar.core.backend import compiler_options, tuned_jit
from jaxsar.fitting.identification.shooting import ShootingProblem


def numpy_step(cloth: jaxsar.Cloth) -> Callable[[np.ndarray, float], np.ndarray]:
    """The peer's backward Euler: vectorised over the springs, with an assembled matrix and a Cholesky solve."""
    free, incidence = np.flatnonzero(cloth.is_free), cloth.mesh.incidence().astype(float)
    rest, k, c = (np.asarray(each, float)[:, None] for each in jax.tree.leaves(cloth.springs)[:3])
    of_free, mass, eye = incidence[:, free], np.asarray(cloth.node_mass, float)[free], np.eye(3)
    pinned, masses = incidence @ (np.asarray(cloth.rest_positions) * ~cloth.is_free[:, None]), np.diag(np.tile(mass, 3))
    pairs, weight = (of_free[:, :, None] * of_free[:, None]).reshape(len(of_free), -1), np.outer(mass, [0, -9.81, 0])

    def step(state: np.ndarray, dt: float) -> np.ndarray:
        positions, velocities = state.reshape(2, 3, -1).mT
        offset, relative = of_free @ positions + pinned, of_free @ velocities
        length = np.sqrt((offset * offset).sum(axis=1, keepdims=True))
        unit, tautness = offset / length, k * (1 - rest / length)
        stiffness = tautness[..., None] * eye + ((k - tautness) * unit)[:, :, None] * unit[:, None]
        pull = tautness * offset + c * relative + dt * (stiffness @ relative[..., None])[..., 0]
        matrix = ((dt**2 * stiffness + dt * c[..., None] * eye).reshape(-1, 9).T @ pairs).reshape(3, 3, len(free), -1)
        factor = cho_factor(matrix.swapaxes(1, 2).reshape(masses.shape) + masses, check_finite=False)
        velocities = velocities.T.ravel() + cho_solve(
            factor, dt * (weight - of_free.T @ pull).T.ravel(), check_finite=False
        )
        return np.concatenate([positions.T.ravel() + dt * velocities, velocities])

    return step


@jax.enable_x64(True)
def batches(rounds: int, dt: float = 0.01) -> None:
    from filterpy.kalman import CubatureKalmanFilter

    print("Predicts and updates a second, of the thesis's 5 x 4 cloth under the CKF, in float64")
    cloth, model, start, measurements = thesis_problem(20, dt, process=1e-8)

    def peer() -> np.ndarray:
        filter = CubatureKalmanFilter(96, 48, dt, lambda state: state[:48], numpy_step(cloth))
        filter.x, filter.P = np.array(start.mean), np.array(start.covariance)
        filter.Q, filter.R = np.array(model.process_noise(start.mean, dt)), np.array(model.measurement_noise())
        for row in np.asarray(measurements):
            filter.predict()
            filter.update(row[:, None])
        return filter.x.ravel()

    def one(rows: jax.Array) -> jax.Array:
        return jaxsar.run_filter(jaxsar.CubatureKalman(), model, start, rows, dt, keep=lambda belief: ()).last.mean

    def spread(rows: jax.Array) -> jax.Array:
        """Over the devices, and on a CPU in chunks that stay in its cache."""
        width = 1 if jax.default_backend() == "cpu" else len(rows)
        mesh, by_run = jax.sharding.Mesh(jax.devices()[: len(rows)], ("runs",)), jax.P("runs")
        work = jax.shard_map(
            lambda rows: jax.lax.map(one, rows, batch_size=width),
            mesh=mesh,
            in_specs=by_run,
            out_specs=by_run,
            check_vma=False,
        )
        return work(rows)

    seconds, means = race({"peer": peer, "ours": lambda: one(measurements)}, rounds)
    # filterpy leaves Q out of the gain, so Q is small here.
    if not np.abs(means["peer"] - means["ours"])[:48].max() < MARKER_NOISE / 10:
        raise SystemExit("The two filters disagree, so their times cannot be compared.")
    print(f"{'batch':>6}{'filterpy':>10}{'vmap':>8}{'ratio':>7}{'sharded':>9}{'ratio':>7}")
    for size in (1, 4, 16, 64, 256, 1024):
        rows = jnp.tile(measurements[: max(1024 // size // 4, 2)], (size, 1, 1))
        programs = {"vmap": tuned_jit(jax.vmap(one)), "sharded": tuned_jit(spread)}
        seconds, _ = race(
            {"peer": peer} | {name: lambda run=run, rows=rows: run(rows) for name, run in programs.items()},
            min(rounds, 2),
        )
        slow, fast = len(measurements) / seconds["peer"], [size * rows.shape[1] / seconds[name] for name in programs]
        print(f"{size:6}{slow:10.0f}" + "".join(f"{rate:8.0f} {rate / slow:6.1f} " for rate in fast), flush=True)


def memory(rounds: int) -> None:
    print("The gradient of an identification of a 5 x 5 cloth: XLA's working memory, and its time")
    cloth = replace(sheet(5, 5, 1, 1), pin_motion=jaxsar.Shake([0.03, 0, 0.03], [0.5, 0, 0.3]))
    for frames in (1000, 10_000):
        take = jaxsar.Take(np.arange(frames) / 100, np.asarray(jaxsar.simulate(cloth, frames).positions))
        matching = ShootingProblem.of(cloth, take, jaxsar.BackwardEuler(), 1, 0.0, None)
        arguments = matching, matching.parameters.no_change()
        gradient = jax.jit(jax.grad(ShootingProblem.cost, argnums=1)).lower(*arguments).compile(compiler_options())
        began = time.perf_counter()
        gradient(*arguments).block_until_ready()
        megabytes = gradient.memory_analysis().temp_size_in_bytes / 1e6
        print(f"{frames:6} frames: {megabytes:.2f} MB, {time.perf_counter() - began:.2f} s")


if __name__ == "__main__":
    main(__doc__, batches, memory)
