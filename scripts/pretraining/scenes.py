"""Random cloths and ropes that are swung, carried, blown, poked, dropped and dragged.

The simulator is explicit and works on shifted slices, with the scenes along the last axis, because it has to make
hours of motion in minutes. Variety matters more here than the fidelity of any one scene.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import butter, sosfilt
from scipy.spatial.transform import Rotation

from jaxsar.core.backend import barrier

RATE, SECONDS, SUBSTEPS = 240, 12, 10
TIMES = np.arange(RATE * SECONDS) / RATE
# Structural, shear and flexion springs, as steps down and across the grid.
LINKS = ((1, 0, 0), (0, 1, 0), (1, 1, 1), (1, -1, 1), (2, 0, 2), (0, 2, 2))


class Scene(NamedTuple):
    start: np.ndarray
    spacing: np.ndarray
    stiffness: np.ndarray
    """Over the mass of a node, for each kind of spring, as is the damping."""
    damping: np.ndarray
    drag: np.ndarray
    """Quadratic across the material, and linear."""
    friction: float
    floor: float
    rod: np.ndarray
    """The direction of the obstacle's axis, which is zero for a ball, and its radius."""
    grips: np.ndarray
    """Which nodes each of the two hands holds."""


class Drive(NamedTuple):
    """For each frame."""

    moves: np.ndarray
    turns: np.ndarray
    holding: np.ndarray
    wind: np.ndarray
    jet: np.ndarray
    """Where the jet of air is aimed, and its radius."""
    obstacle: np.ndarray


def log_uniform(random: np.random.Generator, low: float, high: float, size: int | None = None) -> np.ndarray:
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def coloured(random: np.random.Generator, band: float | list[float], order: int) -> np.ndarray:
    """Noise of unit size below a frequency, or between two."""
    sections = butter(order, band, "bandpass" if isinstance(band, list) else "lowpass", fs=RATE, output="sos")
    noise = sosfilt(sections, random.normal(size=(2 * len(TIMES), 3)), axis=0)[len(TIMES) :]
    return noise / noise.std()


def reaches(random: np.random.Generator, pace: float, pause: float) -> np.ndarray:
    """Overlapping moves of least jerk from one random place to the next, as an arm makes them."""
    path, here, now = np.zeros((len(TIMES), 3)), np.zeros(3), random.uniform(0, 1)
    while now < SECONDS:
        there, span = random.normal(size=3), pace * log_uniform(random, 0.6, 1.8)
        share = np.clip((TIMES - now) / span, 0, 1)[:, None]
        path += (there - here) * share**3 * (10 - 15 * share + 6 * share**2)
        here, now = there, now + span * random.uniform(0.5, 1) + random.exponential(pause)
    return path


def gesture(random: np.random.Generator) -> np.ndarray:
    """A path in metres whose acceleration stays within what an arm or a robot can do."""
    frequency, kind = log_uniform(random, 0.2, 2.5), random.integers(4)
    if kind == 0:
        path = reaches(random, 0.7 / frequency, random.choice([0, 0.3, 1.5]))
    elif kind == 1:
        path = coloured(random, float(frequency), random.integers(3, 7))
    elif kind == 2:
        tones = frequency * log_uniform(random, 0.4, 1.5, 9).reshape(3, 3)
        path = np.sin(2 * np.pi * (TIMES[:, None, None] * tones + random.random((3, 3)))).mean(axis=1)
    else:
        phase = 2 * np.pi * np.cumsum(frequency * (1 + 0.1 * coloured(random, 0.5, 2)[:, :1]), axis=0) / RATE
        path = sum(size * np.sin(k * phase + random.uniform(0, 7, 3)) for k, size in ((1, 1), (2, 0.15), (3, 0.03)))
        path = path * (1 + 0.2 * coloured(random, 0.4, 3))
    path = path * log_uniform(random, 0.15, 1, 3) * [1, 0.6, 1] * envelope(random)
    acceleration = RATE**2 * np.diff(path, 2, axis=0).std() + 1e-9
    return path * min(log_uniform(random, 0.1, 5) / acceleration, 0.25 / (path.std() + 1e-9))


def envelope(random: np.random.Generator) -> np.ndarray:
    """It starts at zero, and sometimes falls silent again."""
    share = np.clip(TIMES / random.uniform(0.7, 2), 0, 1)[:, None]
    pauses = (1 + np.tanh(2 * coloured(random, 0.15, 4)[:, :1] + 1)) / 2 if random.random() < 0.4 else 1
    return share**3 * (10 - 15 * share + 6 * share**2) * pauses


def random_scene(random: np.random.Generator, rows: int, columns: int) -> tuple[Scene, Drive]:
    length = log_uniform(random, 0.3, 1.4)
    spacing = length / (rows - 1) * np.array([1, log_uniform(random, 0.7, 1.4)])
    down, across = np.indices((rows, columns)) * spacing[:, None, None]
    start = np.stack([across - across.mean(), -down, 0.002 * np.sin(random.uniform(5, 20) * across) * down / length])
    grips, moves = np.zeros((2, rows, columns), bool), np.zeros((len(TIMES), 2, 3))
    hold = random.choice(["bar", "corners", "ends"], p=[0.45, 0.45, 0.1] if columns > 1 else [0.2, 0, 0.8])
    if hold == "bar":
        grips[0, 0] = True
    elif hold == "corners":
        grips[0, 0, 0] = grips[1, 0, -1] = True
        moves[:, 1, 0] -= random.uniform(0, 0.2) * np.ptp(across) * np.tanh(2 * TIMES) ** 3
    else:
        grips[0, :2] = grips[1, -2:] = True
        start = start[[0, 2, 1]]
        moves[:, 1, 2] += random.uniform(0.1, 0.6) * length * np.tanh(2 * TIMES) ** 3

    windy, poked = random.random() < (0.45 if columns > 1 else 0.1), random.random() < 0.3
    turns = np.zeros_like(moves)
    if random.random() < (0.4 if windy or poked else 1):
        moves += gesture(random)[:, None] * (hold != "ends" or random.random())
        moves += np.stack([gesture(random), gesture(random)], axis=1) * (hold != "bar") * log_uniform(random, 0.1, 1)
        turns += np.stack([gesture(random), gesture(random)], axis=1) * [0.5, 3, 0.5] * (random.random() < 0.6)
        if random.random() < 0.65:
            # A human hand adds tremor and small corrections, which grow with its speed.
            speed = RATE * np.linalg.norm(np.gradient(moves, axis=0), axis=-1, keepdims=True)
            for band, size in (([1.0, 4.0], 1.5e-3), ([4.0, 11.0], 2e-4)):
                shakes = np.stack([coloured(random, band, 2), coloured(random, band, 2)], axis=1)
                moves += shakes * size * log_uniform(random, 0.2, 2) * (0.1 * np.tanh(TIMES)[:, None, None] + speed)
    # Hands cannot move farther apart than the material allows.
    if hold != "bar":
        apart = start[:, grips[1]].mean(axis=1) - start[:, grips[0]].mean(axis=1)
        now = apart + moves[:, 1] - moves[:, 0]
        moves[:, 1] += now * ((1 + (np.square(now).sum(axis=1, keepdims=True) / (apart @ apart)) ** 8) ** (-1 / 16) - 1)
    holding = np.ones((len(TIMES), 2), bool)
    if hold != "bar" and random.random() < 0.12:
        holding[:, 1] = random.uniform(3, SECONDS) > TIMES

    gusts = coloured(random, float(log_uniform(random, 0.4, 4)), random.integers(1, 4)) * log_uniform(random, 0.05, 0.4)
    wind = (
        windy * log_uniform(random, 0.8, 4) * envelope(random) * (gusts * [0.5, 0.3, 1] + [random.normal(0, 0.3), 0, 1])
    )
    sweep = length * random.uniform(0, 0.7) * np.sin(2 * np.pi * TIMES / random.uniform(3, 9) + random.uniform(0, 7))
    jet = np.c_[
        sweep, 0 * sweep - length * random.uniform(0.3, 0.9), 0 * sweep + length * log_uniform(random, 0.2, 1.5)
    ]

    obstacle, axis = np.full((len(TIMES), 3), 50.0), np.zeros(3)
    if poked:
        axis, radius = np.eye(3)[0] * (random.random() < 0.3), length * random.uniform(0.08, 0.16)
        push = (1 - np.cos(2 * np.pi * log_uniform(random, 0.2, 0.9) * TIMES)) / 2 * random.uniform(0.25, 0.55)
        obstacle = length * (0.15 * coloured(random, 0.2, 4) * [1, 1, 0] + [0, -0.55, -0.2] + push[:, None] * [0, 0, 1])
    else:
        radius = 0.01
    floor = -length * random.uniform(0.5, 1) if random.random() < 0.15 else -50.0
    if hold != "ends" and not poked and random.random() < 0.25:
        # It starts level, and falls on a table or over a rail. The hands then drag it to and fro.
        start, drop = start[[0, 2, 1]], length * random.uniform(0.03, 0.5)
        moves[..., 2] += reaches(random, log_uniform(random, 0.6, 3), 0.4)[:, :1] * length * random.uniform(0.05, 0.3)
        if random.random() < 0.6:
            floor = -drop
        else:
            axis, radius = np.eye(3)[0], length * random.uniform(0.06, 0.1)
            obstacle[:] = [0, -drop - radius, -length * random.uniform(0.2, 0.6)]

    fastest = log_uniform(random, 400, 1100)
    bending = log_uniform(random, 1e-4, 1e-1) if columns > 1 else log_uniform(random, 3e-3, 0.3)
    stiffness = fastest**2 * np.array([1, log_uniform(random, 0.003, 0.3), 0.1 * bending])
    damping = np.sqrt(stiffness) * log_uniform(random, 0.03, 0.25) * [1, 1, 2]
    drag = np.array(
        [log_uniform(random, 0.8, 16) if columns > 1 else log_uniform(random, 0.05, 2), log_uniform(random, 0.05, 1.5)]
    )
    rotations = Rotation.from_rotvec(turns.reshape(-1, 3)).as_matrix().reshape(-1, 2, 3, 3)
    scene = Scene(start, spacing, stiffness, damping, drag, random.uniform(0.1, 0.8), floor, np.r_[axis, radius], grips)
    return scene, Drive(moves, rotations, holding, wind, jet, obstacle)


def _length(vectors: jax.Array) -> jax.Array:
    return jnp.sqrt(_dot(vectors, vectors) + 1e-12)


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _inner_forces(scene: Scene, x: jax.Array, v: jax.Array) -> jax.Array:
    total, (rows, columns) = jnp.zeros_like(x), x.shape[1:3]
    for down, across, kind in (link for link in LINKS if abs(link[1]) < columns):
        first = np.s_[:, : rows - down, max(-across, 0) : columns - max(across, 0)]
        second = np.s_[:, down:, max(across, 0) : columns + min(across, 0)]
        offset, velocity = x[second] - x[first], v[second] - v[first]
        length, rest = _length(offset), jnp.hypot(down * scene.spacing[0], across * scene.spacing[1])
        pull = (
            scene.stiffness[kind] * (length - rest) + scene.damping[kind] * _dot(offset, velocity) / length
        ) / length
        # The barrier keeps XLA from working each pull out again for every use.
        force = barrier(pull) * offset
        for part, sign in ((first, 1), (second, -1)):
            widths = [
                (at.start or 0, size - (size if at.stop is None else at.stop), 0)
                for at, size in zip(part, x.shape, strict=False)
            ]
            total += sign * jax.lax.pad(force, 0.0, [*widths, (0, 0, 0)])
    if columns == 1:
        # A rope resists bending in proportion to its curvature.
        bend = jnp.pad(
            jnp.diff(scene.stiffness[2] * x + scene.damping[2] * 0.3 * v, 2, axis=1), ((0, 0), (2, 2), (0, 0), (0, 0))
        )
        total -= jnp.diff(bend, 2, axis=1)
    return total


def _outer_forces(scene: Scene, drive: Drive, x: jax.Array, v: jax.Array) -> jax.Array:
    profile = jnp.exp(-((x[0] - drive.jet[0]) ** 2 + (x[1] - drive.jet[1]) ** 2) / (2 * drive.jet[2] ** 2))
    air, along = drive.wind[:, None, None] * profile - v, jnp.gradient(x, axis=1)
    if x.shape[2] > 1:
        normal = jnp.cross(along, jnp.gradient(x, axis=2), axis=0)
        through = normal * _dot(normal, air) / (_dot(normal, normal) + 1e-14)
    else:
        through = air - along * _dot(along, air) / (_dot(along, along) + 1e-12)
    return (
        scene.drag[0] * _length(through) * through + scene.drag[1] * air - jnp.array([0, 9.81, 0])[:, None, None, None]
    )


def _contact(scene: Scene, drive: Drive, before: Drive, x: jax.Array, v: jax.Array) -> jax.Array:
    """The velocities that do not enter the floor or the obstacle, less Coulomb friction."""
    offset, axis = x - drive.obstacle[:, None, None], scene.rod[:3, None, None]
    offset = offset - axis * _dot(axis, offset)
    on_floor, distance = x[1] - scene.floor < _length(offset) - scene.rod[3], _length(offset)
    gap = jnp.where(on_floor, x[1] - scene.floor, distance - scene.rod[3])
    normal = jnp.where(on_floor, jnp.array([0, 1.0, 0])[:, None, None, None], offset / distance)
    relative = v - jnp.where(on_floor, 0, RATE * (drive.obstacle - before.obstacle)[:, None, None])
    closing = _dot(relative, normal)
    push = jnp.maximum(-closing - jnp.maximum(gap * RATE * SUBSTEPS / 2, -0.3), 0)
    sliding = relative - closing * normal
    return v + push * normal - sliding * jnp.minimum(scene.friction * push / _length(sliding), 1)


@jax.jit
def _simulate(scene: Scene, drives: Drive) -> jax.Array:
    dt = 1 / RATE / SUBSTEPS
    centres = (scene.grips[:, None] * scene.start).sum(axis=(2, 3)) / (scene.grips.sum(axis=(1, 2))[:, None] + 1e-9)
    arms = scene.start - centres[:, :, None, None]

    def frame(carry: tuple, drive: Drive) -> tuple[tuple, jax.Array]:
        x, v, before = carry
        wanted = (centres + drive.moves)[:, :, None, None] + (drive.turns[:, :, :, None, None] * arms[:, None]).sum(
            axis=2
        )
        held = scene.grips & drive.holding[:, None, None]
        pace = RATE * ((held[:, None] * wanted).sum(axis=0) - x)
        outer = _outer_forces(scene, drive, x, v)

        def substep(_: int, state: tuple) -> tuple:
            x, v = state
            v = barrier(v + dt * (_inner_forces(scene, x, v) + outer))
            v = jnp.where(held.any(axis=0), pace, _contact(scene, drive, before, x, v))
            return x + dt * v, v

        x, v = jax.lax.fori_loop(0, SUBSTEPS, substep, (x, v))
        return (x, v, drive), x

    return jax.lax.scan(frame, (scene.start, 0 * scene.start, jax.tree.map(lambda part: part[0], drives)), drives)[1]


def simulate_scenes(seed: int, rows: int, columns: int, count: int = 16) -> list[np.ndarray]:
    """The paths `(frames, rows, columns, 3)` of those scenes that stayed sound."""
    random = np.random.default_rng(seed)
    stacked = jax.tree.map(
        lambda *parts: np.stack(parts, axis=-1), *(random_scene(random, rows, columns) for _ in range(count))
    )
    paths = np.asarray(_simulate(*stacked)).transpose(4, 0, 2, 3, 1)
    return [path for path in paths if RATE * np.abs(np.diff(path, axis=0)).max() < 15]
