"""What the cloth thesis leaves for the future: uncertainties, parameters that adapt, and a particle filter."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from jaxsar.cloth.forces import Gravity
from jaxsar.cloth.integrators.implicit import ImplicitMidpoint
from jaxsar.cloth.materials.springs import Hooke
from jaxsar.cloth.meshes.mesh import hanging_grid
from jaxsar.cloth.model import Cloth
from jaxsar.cloth.pins import Shake
from jaxsar.cloth.simulation import simulate
from jaxsar.core.numerics import Scalar
from jaxsar.experiments.configs.scenario import Scenario
from jaxsar.filters.driver import run_filter
from jaxsar.filters.gaussian import Gaussian, Matrix, Vector
from jaxsar.filters.interface import Filter
from jaxsar.filters.kalman import CubatureKalman, ExtendedKalman
from jaxsar.filters.model import Measurement, MeasurementMatrix, StateSpaceModel
from jaxsar.filters.particles import ParticleFilter
from jaxsar.fitting.forecast.training import fit
from jaxsar.fitting.identification.identify import identify
from jaxsar.fitting.identification.methods import GaussNewton, GradientDescent
from jaxsar.fitting.identification.uncertainty import parameter_doubts
from jaxsar.io.config import load_config
from jaxsar.takes.scores import Score, distances, targets
from jaxsar.takes.take import Take
from jaxsar.tracking.models.noise import PlainNoise
from jaxsar.tracking.parameter_adaptation import AdaptiveTracker
from jaxsar.tracking.tracker import ClothTracker

_NOISE = 5e-4


def _small_cloth(rows: int = 4, columns: int = 3) -> Cloth:
    positions = hanging_grid(np.linspace(0, 0.5, columns), np.linspace(0, 0.7, rows))
    material = {"stiffness": 20.0, "damping": 0.05, "transverse_damping": 0.02, "node_mass": 0.03, "law": Hooke()}
    shake = Shake([0.03, 0.02, 0.04], [1.3, 2.1, 0.7])
    return Cloth.grid(
        positions, (rows, columns), pinned=range(columns), forces=[Gravity.with_up("y")], pin_motion=shake, **material
    )


def _recorded(cloth: Cloth, frames: int) -> tuple[Take, Take]:
    """With noise, and without."""
    later = simulate(cloth, frames, integrator=ImplicitMidpoint()).positions
    path = np.concatenate([cloth.rest_positions[None], later])
    times = np.arange(frames + 1) / 100
    return Take(times, path + np.random.default_rng(0).normal(0, _NOISE, path.shape)), Take(times, path)


def recovery(configs: Path) -> Iterator[tuple]:
    """A shaken 4 x 3 cloth whose parameters are each about 30 % off the start, seen for 5 s with 0.5 mm of noise."""
    start, random = _small_cloth(), np.random.default_rng(1)
    true = start.scaled(
        *(np.exp(random.normal(0, 0.3, count)) for count in (*[len(start.mesh.springs)] * 2, start.mesh.node_count))
    )
    take, options = _recorded(true, 500)[0], {"start": true.at_rest(), "integrator": ImplicitMidpoint(), "alpha": 0.0}
    found = identify(identify(start, take, GradientDescent(100, 0.1), **options).cloth, take, GaussNewton(), **options)
    doubts, scale = parameter_doubts(found), (true.node_mass @ true.is_free) / (found.cloth.node_mass @ true.is_free)
    misses = np.abs(
        np.log(scale * doubts.values / np.concatenate([true.springs.stiffness, true.springs.damping, true.node_mass]))
    )
    yield "parameter", "count", "undetermined", "median error %", "median stated sd %", "within 2 sd %"
    for kind in ("stiffness", "damping", "mass"):
        own = np.char.startswith(doubts.names, kind)
        known = own & ~np.isin(doubts.names, doubts.undetermined)
        yield (
            kind,
            own.sum(),
            (own & ~known).sum(),
            *(100 * np.median(each[known]) for each in (misses, doubts.shares)),
            100 * np.mean((misses < 2 * doubts.shares)[known]),
        )


def adaptation(configs: Path) -> Iterator[tuple]:
    """The forecast error in the second half of a take, with fixed and with adapting parameters, and no learner."""
    true = _small_cloth()
    shaken, noise, cases = _recorded(true, 1200), PlainNoise(1e-5, _NOISE**2), {}
    for name, factor in (("right springs", 1.0), ("springs twice too stiff", 2.0)):
        cloth = true.scaled(factor)
        alone = ClothTracker(cloth, noise=noise, unknown_forces=None, gate=None, moving_pins=False, max_step=0.01)
        cases[f"{name}, physics alone"] = alone, *shaken
        cases[f"{name}, unknown forces"] = ClothTracker(replace(cloth, pin_motion=None), learner=False), *shaken
    scenario = load_config(configs / "towel-fan.toml", Scenario)
    towel = scenario.simulate()[1]
    measured, half = scenario.measure(towel), len(towel) // 2
    guess = ClothTracker(Cloth.grid(measured.rest_positions(), (5, 4), pinned=range(4)), learner=False)
    cases["fitted towel under a fan"] = (
        fit(guess, measured[:half], steps=80, held_back=0).model,
        measured,
        scenario.measure(towel, noisy=False),
    )
    yield "case", "fixed mm", "adapting mm", "last stiffness factor"
    for name, (tracker, measured, truth) in cases.items():
        wanted = [targets(truth, tracker.horizon, len(truth) // 2, tracker.cloth.pinned)]
        adapted, factors = AdaptiveTracker(tracker).run(measured)
        scores = (
            Score.of(distances([np.asarray(each.positions)], wanted)) for each in (tracker.run(measured), adapted)
        )
        yield name, *(1e3 * score.rms for score in scores), factors[-1, 0]


class Growth(StateSpaceModel):
    """The usual test of particle filters. The square hides the sign, so the belief has two peaks."""

    def transition(self, state: Vector, time: Scalar, dt: Scalar) -> Vector:
        return state / 2 + 25 * state / (1 + state**2) + 8 * jnp.cos(1.2 * time)

    def process_noise(self, state: Vector, dt: Scalar) -> Matrix:
        return 10 * jnp.eye(1)

    def observe(self, state: Vector) -> Measurement:
        return state**2 / 20

    def measurement_noise(self) -> MeasurementMatrix:
        return jnp.eye(1)


def particles(configs: Path) -> Iterator[tuple]:
    """The RMS error of the estimate, on a model with two peaks and on a cloth."""
    filters: dict[str, Filter] = {"EKF": ExtendedKalman(), "CKF": CubatureKalman(), "1,000 particles": ParticleFilter()}
    random, growth = np.random.default_rng(0), Growth()
    path = [jnp.zeros(1)]
    for time, kick in enumerate(random.normal(0, 10**0.5, 2000)):
        path.append(growth.transition(path[-1], time, 1.0) + kick)
    states = np.array(path[1:])
    cloth = _small_cloth()
    dynamics = ClothTracker.plain(cloth.scaled(1.1), noise=PlainNoise(1e-4, _NOISE**2)).dynamics()
    measured, truth = (take.positions[1:, cloth.is_free].mT.reshape(300, -1) for take in _recorded(cloth, 300))
    rest = jnp.pad(cloth.rest_positions[cloth.is_free].T.ravel(), (0, truth.shape[1]))
    cases = {
        "two peaks, 1 state": (growth, jnp.zeros(1), states**2 / 20 + random.normal(size=states.shape), 1.0, states, 1),
        f"cloth, {len(rest)} states, mm": (dynamics, rest, measured, 0.01, truth, 1e3),
    }
    yield "model", *filters
    for name, (model, start, rows, dt, truth, unit) in cases.items():
        runs = (
            run_filter(each, model, Gaussian(start, 0 * jnp.eye(len(start))), rows, dt) for each in filters.values()
        )
        yield (
            name,
            *(unit * float(jnp.square(run.beliefs.mean[:, : truth.shape[1]] - truth).mean()) ** 0.5 for run in runs),
        )
