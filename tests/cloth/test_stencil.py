import jax
import jax.numpy as jnp
import numpy as np

import jaxsar
from jaxsar.cloth.meshes.stencil import Shifted, Stencil, stencils


def test_slices_give_the_values_and_derivatives_of_indexing(float64):
    triangles, random = jaxsar.Mesh.grid(7, 6).triangles, np.random.default_rng(0)
    weights, fields = jnp.asarray(random.normal(size=len(triangles))), random.normal(size=(2, 3, 42))
    sliced = stencils(42, triangles)
    assert [type(each) for each in sliced] == [Shifted] * 2

    def results(parts):
        def forces(field):
            pairs = [(part, part.lay_out(weights) * jnp.sin(sum(part.corners(field)))) for part in parts]
            return sum(part.onto_nodes([values, 0 * values, values**2]) for part, values in pairs)

        return jax.jit(
            jax.vmap(lambda field: [each(field) for each in (forces, jax.jacfwd(forces), jax.jacrev(forces))])
        )(fields)

    for found, expected in zip(results(sliced), results([Stencil(42, triangles)]), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)
