"""Random skirts, ponchos and capes on a dancer, from jaxsar's own simulator."""

import jax
import jax.numpy as jnp
import numpy as np
from scenes import RATE, SECONDS, TIMES, gesture, log_uniform

import jaxsar
from jaxsar.experiments.dancer import HIPS, LIMBS, SHOULDERS, Dancer, flared, improvised

TUBE, CAPE = (8, 32), (17, 13)
KINDS = ("skirt", "sewn skirt", "poncho", "skirt", "cape")
_KEYS = 60 * SECONDS + 1
_SHORTEST = 4  # s of a run that then fails


class StraightKeys(jaxsar.Keyframes):
    """As a body from an animation file moves."""

    def offset(self, time: jax.Array) -> jax.Array:
        along = jnp.clip(time / self.times[1], 0, len(self.times) - 1.001)
        before, after = self.offsets[along.astype(int)], self.offsets[along.astype(int) + 1]
        return before + along % 1 * (after - before)


def _dancer(random: np.random.Generator) -> Dancer:
    times = np.arange(_KEYS) / (60 if random.random() < 0.65 else random.uniform(20, 40))
    moves = improvised(random, times) * log_uniform(random, 0.35, 1.1)
    # Steps and turns that keep no beat.
    for part, sizes in ((0, [1, 0.3, 1]), (1, [0.4, 5, 0.4])):
        path = np.array([np.interp(times, TIMES, axis) for axis in gesture(random).T]).T
        moves[:, part] = moves[:, part] * random.uniform(0.3, 1) + path * sizes
    return Dancer.of(times, moves)


def _fabric(random: np.random.Generator) -> dict:
    density = log_uniform(random, 0.07, 0.35)
    stretch, bending = density * log_uniform(random, 150, 600), density * log_uniform(random, 1e-5, 6e-4)
    return {"material": jaxsar.Textile(density, stretch, bending), "self_collision": False}


def costume(random: np.random.Generator, kind: str) -> jaxsar.Cloth:
    dancer = _dancer(random)
    options = _fabric(random) | {"obstacles": dancer.capsules(random.uniform(0.3, 0.8), StraightKeys)}
    if kind == "cape":
        down, across = np.indices(CAPE).reshape(2, -1) / (np.array(CAPE)[:, None] - 1)
        turn, radii = (across - 0.5) * random.uniform(1.5, 2.6), 0.2 + down * random.uniform(0.1, 0.3)
        points = np.c_[radii * np.sin(turn), 1.44 - down * random.uniform(0.6, 1.2), -radii * np.cos(turn)]
        mesh, held, limb = jaxsar.Mesh.grid(*CAPE), np.arange(CAPE[1]), SHOULDERS
    else:
        top = (
            (1.49, 0.11, random.uniform(1.15, 1.35)) if kind == "poncho" else (1.04, 0.115, random.uniform(0.55, 0.95))
        )
        tube = flared(*top, random.uniform(0.3, 0.7), TUBE)
        mesh, points = jaxsar.Mesh.from_triangles(len(tube.positions), tube.triangles), tube.positions
        held, limb = np.flatnonzero(points[:, 1] > top[0] - 1e-6), HIPS
        options["obstacles"] = options["obstacles"][: len(LIMBS) if kind == "poncho" else SHOULDERS]
    if kind in ("cape", "sewn skirt"):
        path = StraightKeys(dancer.times, dancer.carried(limb, points[held]) - points[held])
        options |= {"pinned": held, "pin_motion": path}
    return jaxsar.Cloth.from_mesh(mesh, points, **options)


def simulate_costume(seed: int) -> tuple[jaxsar.Mesh, np.ndarray] | None:
    """The mesh, and its path `(frames, nodes, 3)` for as long as it stayed sound."""
    random, kind = np.random.default_rng([seed, 1]), KINDS[seed % len(KINDS)]
    cloth = costume(random, kind)
    try:
        run = jaxsar.simulate(cloth, len(TIMES) - 1, 1 / RATE)
    except jaxsar.InputError:  # it starts inside the body
        return None
    path = np.concatenate([cloth.rest_positions[None], run.positions])
    # A garment that has slipped off falls for good.
    sound = np.cumprod(np.r_[True, run.ok] & (path[..., 1].max(axis=1) > path[0, :, 1].max() - 0.5)).sum()
    return (cloth.mesh, path[:sound]) if sound > _SHORTEST * RATE else None
