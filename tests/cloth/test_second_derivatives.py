"""Second derivatives in float32, where the powers of a tiny length overflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compiled_quickly, disturbed, run_once

import jaxsar
from jaxsar.cloth.integrators.implicit import constrained


def test_the_hessian_is_the_slope_of_the_gradient():
    """The grid is large enough to be read by slices, so some of its slots are empty."""
    rest = jaxsar.hanging_grid(*[np.linspace(0, 0.4, 12)] * 2, up="z")

    def height(factor):
        fabric = jaxsar.Textile(0.2 * factor, 10.0, 1e-5, 0.005)
        cloth = jaxsar.Cloth.grid(rest, (12, 12), pinned=range(12), material=fabric)
        return jaxsar.simulate(cloth, 10).positions[-1, :, 1].mean()

    both = compiled_quickly(lambda at: jax.jvp(jax.grad(height), (at,), (1.0,)), jnp.ones(()))
    (behind, _), (_, found), (ahead, _) = (both(jnp.float32(at)) for at in (0.98, 1.0, 1.02))
    assert abs(found) > 0 and found == pytest.approx(float(ahead - behind) / 0.04, rel=0.03)


@pytest.mark.parametrize(
    "obstacle", [jaxsar.Sphere([0.2, -0.1, -0.2], 0.1), jaxsar.Box([0.2, -0.1, -0.2], [0.15, 0.2, 0.15])]
)
def test_contact_has_finite_second_derivatives(obstacle):
    cloth = jaxsar.Cloth.grid(jaxsar.hanging_grid(*[np.linspace(0, 0.4, 5)] * 2, up="z"), (5, 5), obstacles=[obstacle])
    start, direction = disturbed(cloth, 0.001), disturbed(cloth, seed=1).velocities

    def cost(positions):
        end = start._replace(positions=positions + np.float32([0, -0.003, 0]))
        return (
            constrained(cloth, start._replace(positions=positions), jaxsar.Step(end, True), 0.01).state.velocities ** 2
        ).sum()

    slope, curvature = run_once(lambda at: jax.jvp(jax.grad(cost), (at,), (direction,)), start.positions)
    assert np.isfinite([slope, curvature]).all() and np.abs(curvature).max() > 0
