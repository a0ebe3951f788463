"""Small cloths and checks that several test files use."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsar
from jaxsar.cli.main import run
from jaxsar.core.backend import compiler_options


def command(*arguments):
    """Run jaxsar, and give its exit status."""
    with pytest.raises(SystemExit) as ended:
        run([str(argument) for argument in arguments])
    return ended.value.code


def eventually(condition, seconds=90):
    end = time.perf_counter() + seconds
    while not condition():
        assert time.perf_counter() < end
        time.sleep(0.01)


def towel(rows=4, columns=3, **options):
    positions = jaxsar.hanging_grid(np.linspace(0, 0.5, columns), np.linspace(0, 0.7, rows))
    return jaxsar.Cloth.grid(positions, (rows, columns), **{"pinned": range(columns), **options})


def thesis_cloth(rows=4, columns=3, **options):
    thesis = {"node_mass": 0.13, "stiffness": 420.0, "damping": 0.05, "transverse_damping": 0.05}
    return towel(rows, columns, **{**thesis, "law": jaxsar.Hooke(), "forces": [jaxsar.Gravity.with_up("y")], **options})


def disturbed(cloth, size=0.005, speed=0.3, seed=0):
    random, state = np.random.default_rng(seed), cloth.at_rest()
    positions, velocities = random.normal(size=(2, *state.positions.shape)) * cloth.is_free[:, None]
    return jaxsar.ClothState(state.positions + size * positions, state.velocities + speed * velocities, state.time)


def compiled_quickly(function, *arguments):
    """For a large program that runs only a few times."""
    options = compiler_options() | {"xla_backend_optimization_level": 0}
    return jax.jit(lambda *values: function(*values)).lower(*arguments).compile(options)


def run_once(function, *arguments):
    return compiled_quickly(function, *arguments)(*arguments)


def assert_derivatives_match_differences(function, point, step=1e-6, rtol=1e-4):
    """Check forward and reverse mode along one random direction, scaled to each leaf."""
    random = np.random.default_rng(0)
    direction = jax.tree.map(lambda leaf: random.normal(size=leaf.shape) * jnp.abs(leaf), point)
    value = compiled_quickly(lambda at: jax.jvp(function, (at,), (direction,)), point)
    slope = compiled_quickly(jax.grad(function), point)
    ahead, behind = (value(jax.tree.map(lambda x, d, h=h: x + h * d, point, direction))[0] for h in (step, -step))
    expected, gradient = (ahead - behind) / (2 * step), slope(point)
    reverse = sum(jnp.vdot(a, b) for a, b in zip(jax.tree.leaves(gradient), jax.tree.leaves(direction), strict=True))
    assert abs(expected) > 0
    np.testing.assert_allclose(reverse, expected, rtol=rtol)
    np.testing.assert_allclose(value(point)[1], expected, rtol=rtol)
