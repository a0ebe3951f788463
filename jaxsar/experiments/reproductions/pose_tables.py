"""The simulations in chapter 5 of the pose thesis, vmapped over seeds."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pydantic import Field, NonNegativeFloat, PositiveFloat

from jaxsar.core.backend import tuned_jit
from jaxsar.io.config import Section
from jaxsar.objects.poses.euler import EulerPoseTracker, euler_pose
from jaxsar.objects.poses.tracker import PoseTracker, RigidTracker
from jaxsar.optics.camera import Camera

Values = Float[np.ndarray, "seeds frames 6"]
AXES = ("x", "y", "z", "roll", "pitch", "yaw")
_FOCAL_PIXELS, _DISPLAY = 1884.275, (720, 1280)
_CARD = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]) * [0.0856, 0.0552, 0]
_VELOCITY = np.r_[0.1, -0.01, 0.02, np.radians([5, 3, 1])]
_ACCELERATION = np.r_[0.1, -0.01, 0.01, np.radians([2, 1.05, 0.8])]
# A run that ends further than this from the true orientation has lost the card.
_LOST_ANGLE = np.radians(30)


class Case(Section):
    table: str
    name: str
    thesis: PositiveFloat | None = None
    """The average error that it prints, in per cent."""
    motion: Literal["velocity", "acceleration", "arbitrary"] = "velocity"
    duration: Annotated[float, Field(gt=0, le=600)] = 25.0
    rate: Annotated[float, Field(ge=1, le=1000)] = 20.0
    noise: NonNegativeFloat = 1.0
    start: tuple[float, float, float, float, float, float] = (1, 1, 1, 0.1, 0.1, 0.1)
    q_factor: PositiveFloat = 1.0
    r_factor: PositiveFloat = 1.0


class PoseTables(Section):
    seeds: Annotated[int, Field(ge=1, le=10_000)] = 32
    first_seed: Annotated[int, Field(ge=0)] = 0
    case: list[Case]


class Outcome(NamedTuple):
    """Medians over the seeds, since a true value that passes zero makes a relative error as large as it likes."""

    by_axis: Float[np.ndarray, "6"]
    average: float
    peak: float
    settled: float
    """Seconds until all six errors are first under 10 % together."""
    lost: float
    """The share of the seeds."""


def true_motion(case: Case, random: np.random.Generator) -> Float[np.ndarray, "frames 6"]:
    """(5.8), (5.13) or (5.15)."""
    k = np.arange(1, round(case.duration * case.rate) + 1)
    a, b, c, d, e, f = random.random((6, len(k)))
    arbitrary = [0.1 * a + np.sin(k / 10), 0.1 + b * np.sin(k / 3), np.cos(c * k / 12), np.sin(d * k / 15), 0.15 * e]
    velocities = {
        "velocity": np.tile(_VELOCITY, (len(k), 1)),
        "acceleration": np.outer(k - 1, _ACCELERATION) / case.rate,
        "arbitrary": np.stack([*arbitrary, 0.5 * f * np.sin(k / 3)], axis=1),
    }[case.motion]
    return case.start + (np.cumsum(velocities, axis=0) - velocities) / case.rate


def run_cases(tables: PoseTables) -> Iterator[tuple[Case, Outcome, Outcome]]:
    """For each case, how the thesis's filter and the default fare. The default is told nothing of the case."""
    camera = Camera(_DISPLAY, [_FOCAL_PIXELS] * 2, np.array(_DISPLAY) / 2)
    default, euler, known = PoseTracker(camera, _CARD), EulerPoseTracker(camera, _CARD), {}
    for case in tables.case:
        randoms = [np.random.default_rng(tables.first_seed + seed) for seed in range(tables.seeds)]
        truth = np.stack([true_motion(case, random) for random in randoms])
        noise = np.stack([random.normal(0, case.noise, (truth.shape[1], 4, 2)) for random in randoms])
        tuned = replace(euler, process=case.q_factor * euler.process, measurement=case.r_factor * euler.measurement)
        scene = (case.motion, case.duration, case.rate, case.noise, case.start)
        if scene not in known:
            known[scene] = _outcome(default, truth, noise, case.rate)
        yield case, _outcome(tuned, truth, noise, case.rate), known[scene]


def _outcome(tracker: RigidTracker, truth: Values, noise: np.ndarray, rate: float, piece: int = 50) -> Outcome:
    states, found = jax.vmap(lambda _: tracker.init())(np.arange(len(truth))), []
    # Pieces of one size share one compiled program.
    for start in range(0, truth.shape[1], piece):
        rows = np.minimum(np.arange(start, start + piece), truth.shape[1] - 1)
        states, *results = _track(tracker, states, truth[:, rows], noise[:, rows], np.asarray(1 / rate))
        found.append(results)
    values, angles = (np.concatenate(parts, axis=1)[:, : truth.shape[1]] for parts in zip(*found, strict=True))
    errors = 100 * np.abs(np.nan_to_num(_misses(values, truth), nan=np.inf) / (np.abs(truth) + 1e-30))
    # The thesis leaves out the one sample at which a true value is zero.
    errors[np.abs(truth) < 1e-9] = 0
    within = errors.max(axis=-1) < 10
    settled = np.where(within.any(axis=1), within.argmax(axis=1) / rate, np.inf)
    return Outcome(
        np.median(errors.mean(axis=1), axis=0),
        float(np.median(errors.mean(axis=(1, 2)))),
        float(np.median(errors.max(axis=1).mean(axis=1))),
        float(np.percentile(settled, 50, method="lower")),
        float(np.mean(~(np.median(angles[:, -round(rate) :], axis=1) < _LOST_ANGLE))),
    )


def _misses(values: Values, truth: Values) -> Values:
    """Every rotation has two sets of Euler angles, and the nearer one counts."""
    twins = np.stack([values, values * [1, 1, 1, 1, -1, 1] + np.pi * np.array([0, 0, 0, 1, 1, 1])]) - truth
    twins[..., 3:] = (twins[..., 3:] + np.pi) % (2 * np.pi) - np.pi
    sizes = np.abs(twins).sum(axis=-1, keepdims=True)
    return np.where(sizes[0] <= sizes[1], twins[0], twins[1])


@tuned_jit
def _track(tracker: RigidTracker, states: object, truth: Values, noise: np.ndarray, dt: np.ndarray) -> tuple:
    def one(state: object, truth: Any, noise: Any) -> tuple[object, Array, Array]:
        true = euler_pose(truth)
        pixels = tracker.camera.project_local(jax.vmap(lambda pose: pose.apply(tracker.points))(true))
        state, estimate = tracker.scan(state, pixels + noise, dt)
        rotation = estimate.pose.rotation()
        angles = jnp.stack(
            [rotation.compute_yaw_radians(), rotation.compute_pitch_radians(), rotation.compute_roll_radians()], axis=-1
        )
        off = jnp.linalg.norm((rotation @ true.rotation().inverse()).log(), axis=-1)
        return state, jnp.concatenate([estimate.pose.translation(), angles], axis=-1), off

    return jax.vmap(one)(states, truth, noise)
