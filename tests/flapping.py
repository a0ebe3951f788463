"""A sheet that flaps in a wind of 5 m/s, and Adam's search for its density and its stretch."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsar
from jaxsar.core.backend import long_running_jit

FRAMES, DT, STEPS, NOISE = 100, 0.02, 40, 1e-3


def sheet(logs):
    rest, (heavier, stiffer) = jaxsar.hanging_grid(*[np.linspace(0, 0.4, 9)] * 2), jnp.exp(logs)
    forces = [jaxsar.Gravity.with_up("y"), jaxsar.AirDrag(flows=[jaxsar.Wind([1.5, 0, 5.0])])]
    fabric, shake = jaxsar.Textile(0.3 * heavier, 100 * stiffer, 3e-5, 0.005), jaxsar.Shake([0, 0, 0.06], [0, 0, 1.0])
    return jaxsar.Cloth.grid(rest, (9, 9), pinned=[0, 8], material=fabric, forces=forces, pin_motion=shake)


def recording(seed=0):
    path = np.asarray(jaxsar.simulate(sheet(np.zeros(2)), FRAMES, DT).positions)
    return path + np.random.default_rng(seed).normal(0, NOISE, path.shape).astype(path.dtype)


def every_node(positions, recorded):
    return ((positions - recorded) ** 2).mean()


def some_markers(positions, recorded):
    return ((positions - recorded).reshape(9, 9, 3)[::2, ::2] ** 2).mean()


def chamfer(positions, points):
    squares = ((positions[:, None] - points) ** 2).sum(axis=-1)
    return squares.min(axis=0).mean() + squares.min(axis=1).mean()


@long_running_jit
def _slope(logs, recorded, distance, remedy):
    def loss(logs):
        options = {"guide": {"guide": jaxsar.Guide(recorded, distance)}, "memory": {"memory": 0.05}, "none": {}}[remedy]
        return jax.vmap(distance)(jaxsar.simulate(sheet(logs), FRAMES, DT, **options).positions, recorded).mean()

    return jax.grad(loss)(logs)


def errors(factors, recorded, distance, remedy="guide"):
    """The shares by which the density and the stretch end off, from a start that is off by these factors."""
    logs, adam = jnp.log(jnp.array(factors, float)), optax.adam(optax.cosine_decay_schedule(0.12, STEPS), 0.7, 0.9)
    moments = adam.init(logs)
    for _ in range(STEPS):
        slope = np.nan_to_num(np.asarray(_slope(logs, recorded, distance, remedy), float))
        change, moments = adam.update(slope / (np.linalg.norm(slope) + 1e-30), moments)
        logs += change
    return np.expm1(logs)
