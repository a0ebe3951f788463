"""The experiments of the two theses and the video post, each as rows of a table under a header."""

from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxsar.core.numerics import runge_kutta4
from jaxsar.experiments.configs.compression import CompressionConfig, rms_on
from jaxsar.experiments.configs.scenario import Scenario
from jaxsar.experiments.reproductions import extensions, filter_study, pose_tables
from jaxsar.fitting.identification.methods import Annealing, GradientDescent
from jaxsar.io.config import load_config
from jaxsar.objects.motion.models import oscillator_slope

Rows = Iterator[tuple]


def integrators(configs: Path) -> Rows:
    """(3.26): the mean distance of the nodes from RK4's, which takes ten steps for each of theirs."""
    scenario = load_config(configs / "thesis-drop.toml", Scenario)

    def path(integrator: str, substeps: int) -> np.ndarray:
        run = scenario.run.model_copy(update={"integrator": integrator, "substeps": substeps})
        return scenario.model_copy(update={"run": run}).simulate()[1].positions

    yield "integrator", "mean mm", "largest mm", "after 1 s mm"
    reference = path("rk4", 10)
    for name in ("backward-euler", "midpoint"):
        errors = 1e3 * np.linalg.norm(path(name, 1) - reference, axis=-1).mean(axis=1)
        yield name, errors.mean(), errors.max(), errors[min(round(scenario.run.rate), len(errors) - 1)]


def compression(configs: Path) -> Rows:
    """Section 3.5, by annealing and by gradient. Times leave out compiling."""
    config = load_config(configs / "thesis-compression.toml", CompressionConfig)
    target, check, goal = config.target(), config.check_target(), None
    yield "search", "seconds", "cost", "RMS mm", "other motion RMS mm", "seconds to annealing's cost"
    for search in (Annealing(), GradientDescent()):
        config.compress(target, type(search)(2))
        found = config.compress(target, search)
        before, after = rms_on(found, check)
        if goal is None:
            goal = found.costs[-1]
            yield "none", 0, found.costs[0], 1e3 * found.matching.rms(found.costs[0]), 1e3 * before, np.nan
        reached = found.seconds[found.costs <= goal].min(initial=np.inf)
        yield (
            type(search).__name__,
            found.seconds[-1],
            found.costs[-1],
            1e3 * found.matching.rms(found.costs[-1]),
            1e3 * after,
            reached,
        )


def filters(configs: Path) -> Rows:
    yield filter_study.HEADER
    yield from load_config(configs / "thesis-study.toml", filter_study.FilterStudy).rows()


def pose(configs: Path) -> Rows:
    """Errors in per cent. `filter` is the thesis's Euler EKF, or our default."""
    yield "table", "case", "filter", "thesis", "average", *pose_tables.AXES, "peak", "settled s", "lost"
    for case, *outcomes in pose_tables.run_cases(
        load_config(configs / "thesis-pose-tables.toml", pose_tables.PoseTables)
    ):
        for name, found in zip(("euler", "default"), outcomes, strict=True):
            yield case.table, case.name, name, case.thesis or np.nan, found.average, *found.by_axis, *found[2:]


def post(configs: Path) -> Rows:
    """The video post's oscillator over 100 ms, from x = 1 and v = 0: the norm of the state's error."""
    frequency, damping, span = 2 * np.pi * 3, 0.1, 0.1
    turn, decay = frequency * np.sqrt(1 - damping**2), np.exp(-damping * frequency * span)
    exact = decay * np.array(
        [
            np.cos(turn * span) + damping * frequency / turn * np.sin(turn * span),
            -(frequency**2) / turn * np.sin(turn * span),
        ]
    )

    def euler(slope: Callable, state: jax.Array, dt: float) -> jax.Array:
        return state + dt * slope(state)

    with jax.enable_x64():
        counts, start = jnp.arange(1, 3001), jnp.array([1, 0, frequency, damping, 0])

        def errors(method: Callable) -> np.ndarray:
            ends = jax.vmap(
                lambda count: jax.lax.fori_loop(
                    0, count, lambda _, at: method(oscillator_slope, at, span / count), start
                )
            )(counts)
            return np.linalg.norm(np.asarray(ends)[:, :2] - exact, axis=1)

        by_euler, by_rk4 = errors(euler), errors(runge_kutta4)
    yield "steps", "Euler", "RK4", "Euler's steps to match RK4"
    for steps in (1, 2, 3, 4, 10, 100):
        matching = np.flatnonzero(by_euler <= by_rk4[steps - 1])
        yield steps, by_euler[steps - 1], by_rk4[steps - 1], matching[0] + 1 if len(matching) else np.nan


EXPERIMENTS: dict[str, Callable[[Path], Rows]] = {
    each.__name__: each
    for each in (
        integrators,
        compression,
        filters,
        extensions.recovery,
        extensions.adaptation,
        extensions.particles,
        pose,
        post,
    )
}
