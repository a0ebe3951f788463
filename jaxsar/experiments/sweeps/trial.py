"""One run of a sweep, as a pure function: simulate, measure, track and score."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.cloth.air import Airflow
from jaxsar.cloth.forces import AirDrag
from jaxsar.cloth.integrators.implicit import Integrator
from jaxsar.cloth.materials.patchwork import each_changed
from jaxsar.cloth.model import Cloth, ClothState
from jaxsar.cloth.pins import PinMotion, PinVectors
from jaxsar.cloth.simulation import simulate
from jaxsar.core.numerics import Scalar
from jaxsar.experiments.configs.sweep import OBSTACLE_SHIFTS, SETTLING_SECONDS
from jaxsar.filters.local import LocalKalman
from jaxsar.filters.status import Status
from jaxsar.takes.take import Frame
from jaxsar.tracking.models.noise import ClothNoise, Noise, PlainNoise
from jaxsar.tracking.tracker import ClothTracker


class Scores(NamedTuple):
    """Of the free markers, against their true paths."""

    rms_mm: Array
    worst_mm: Array
    estimate_rms_mm: Array
    hold_rms_mm: Array
    surprise: Array
    restarts: Array
    simulated: Array


class Trial(eqx.Module):
    truth: Cloth
    start: ClothState
    integrator: Integrator
    tracker: ClothTracker
    markers: tuple[int, ...] = eqx.field(static=True)
    duration: float = eqx.field(static=True)
    rate: float = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    frames: int = eqx.field(static=True)
    """At the highest rate of measuring. Slower runs have as many, and score those within the duration."""

    def __call__(self, run: Mapping[str, Array]) -> Float[Array, " scores"]:
        truth = self.truth.scaled(run["stiffness"], run["damping"], run["mass"], run["drag"])
        truth = _with_contact(_with_material(truth, run), run)
        truth = replace(truth, pin_motion=_further(truth.pin_motion, run.get("pin_travel")))
        truth = truth.with_hem(run["hem"]) if "hem" in run else truth
        truth = truth.with_added_mass(run["added_mass"]) if "added_mass" in run else truth
        forces = [
            replace(force, flows=[_Stronger(flow, run["wind"]) for flow in force.flows])
            if isinstance(force, AirDrag)
            else force
            for force in truth.forces
        ]
        start = truth.place_pins(self.start)
        steps, nodes = round(self.duration * self.rate), np.array(self.markers)
        path = simulate(
            replace(truth, forces=forces),
            steps,
            1 / self.rate,
            substeps=self.substeps,
            integrator=self.integrator,
            start=start,
        )
        knots = [
            jnp.concatenate([first[None, nodes], rest[:, nodes]])
            for first, rest in zip(start[:2], path[:2], strict=True)
        ]
        times = jnp.arange(self.frames) / run["rate"]
        now, later = (
            _between(knots[0], knots[1] / self.rate, self.rate * (times + ahead)) for ahead in (0, run["horizon"])
        )

        shake, hide = jax.random.split(jax.random.key(run["seed"]))
        measured = now + run["noise"] * jax.random.normal(shake, now.shape)
        hidden = (jax.random.uniform(hide, (*now.shape[:2], 1)) < run["dropout"]) | (times > self.duration)[
            :, None, None
        ]
        tracker = self.tracker
        if not isinstance(tracker.filter, LocalKalman):
            cloth, noise = tracker.cloth.scaled(run["model_stiffness"]), _louder(tracker.noise, run["process_noise"])
            tracker = replace(tracker, cloth=cloth, noise=noise)
        frames = Frame(jnp.where(hidden, jnp.nan, measured), jnp.where(times > self.duration, 0, 1 / run["rate"]))
        _, forecast = tracker.scan(tracker.init(), frames, horizon=run["horizon"])

        scored = (times >= SETTLING_SECONDS) & (times + run["horizon"] <= self.duration)

        def mean(values: Array) -> Array:
            return jnp.where(scored, values, 0).sum() / scored.sum()

        errors = [
            1e6 * jnp.square(a - b).sum(axis=-1)[:, tracker.cloth.is_free]
            for a, b in ((forecast.positions, later), (forecast.estimate, now), (measured, later))
        ]
        rms, estimate, hold = (mean(squares.mean(axis=1)) ** 0.5 for squares in errors)
        worst = jnp.where(scored[:, None], errors[0], 0).max() ** 0.5
        restarts = ((forecast.report.status == Status.DIVERGED) & (times <= self.duration)).sum()
        return jnp.array(Scores(rms, worst, estimate, hold, mean(forecast.report.surprise), restarts, path.ok.all()))


def _with_material(cloth: Cloth, run: Mapping[str, Array]) -> Cloth:
    def varied(material: Any) -> Any:
        stretch = material.stretch.at[2].multiply(run["shear"]) if "shear" in run else material.stretch
        material = replace(material, stretch=stretch, bending=run.get("bending", 1) * material.bending)
        return replace(material, poisson=run["poisson"]) if "poisson" in run else material

    return cloth if cloth.material is None else replace(cloth, material=each_changed(cloth.material, varied))


def _with_contact(cloth: Cloth, run: Mapping[str, Array]) -> Cloth:
    grip, own = run.get("friction", 1), cloth.self_collision
    obstacles = [
        replace(
            each,
            position=each.position + jnp.array([run.get(name, 0) for name in OBSTACLE_SHIFTS]),
            friction=grip * each.friction,
            margin=each.margin + run.get("margin", 0),
            motion=_further(each.motion, run.get("obstacle_travel")),
        )
        for each in cloth.obstacles
    ]
    own = own and replace(own, friction=grip * own.friction, thickness=run.get("thickness", 1) * own.thickness)
    return replace(cloth, obstacles=obstacles, self_collision=own)


class _Further(PinMotion):
    motion: PinMotion
    factor: Scalar

    def offset(self, time: Scalar) -> PinVectors:
        return self.factor * self.motion.offset(time)


def _further(motion: PinMotion | None, factor: Array | None) -> PinMotion | None:
    return motion if motion is None or factor is None else _Further(motion, factor)


class _Stronger(Airflow):
    flow: Airflow
    factor: Scalar

    def velocity(self, positions: Float[Array, "nodes 3"], time: Scalar) -> Float[Array, "nodes 3"]:
        return self.factor * self.flow.velocity(positions, time)


def _louder(noise: Noise, factor: Array) -> Noise:
    """With its process noise's variance times the factor."""
    if isinstance(noise, PlainNoise):
        return replace(noise, process=factor * noise.process)
    assert isinstance(noise, ClothNoise)
    walks = (noise.position, noise.velocity, noise.acceleration)
    return ClothNoise(noise.marker, *(replace(walk, scale=factor**0.5 * walk.scale) for walk in walks))


def _between(values: Array, slopes: Array, places: Array) -> Float[Array, "frames markers 3"]:
    """Hermite's cubic through values and slopes at the whole numbers."""
    # XLA may work a plain rounding out twice, and get two answers at a whole number.
    before = jnp.clip(jnp.searchsorted(jnp.arange(len(values), dtype=places.dtype), places) - 1, 0, len(values) - 2)
    t, rise = jnp.clip(places - before, 0, 1)[:, None, None], values[before + 1] - values[before]
    return (
        values[before] + t * rise + t * (1 - t) * ((1 - t) * (slopes[before] - rise) - t * (slopes[before + 1] - rise))
    )
