"""Materials that are given by their energy alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxsar
from jaxsar import Cloth, Hyperelastic, InputError


class Rubber(Hyperelastic):
    """Neo-Hookean and incompressible, as a sheet or as a rope."""

    def energy(self, strain):
        squares = 2 * strain + jnp.eye(len(strain))
        if len(strain) == 1:
            return self.stretch / 2 * (squares[0, 0] + 2 / jnp.sqrt(squares[0, 0]) - 3)
        area = squares[0, 0] * squares[1, 1] - squares[0, 1] * squares[1, 0]
        return self.stretch / 2 * (jnp.trace(squares) + 1 / area - 3)


class Knit(Hyperelastic):
    """Limp until its loops are pulled tight."""

    locking: float = 0.1

    def energy(self, strain):
        return self.stretch * self.locking**2 * jnp.expm1((strain**2).sum() / (2 * self.locking**2))


def sheet(material, **options):
    points = jaxsar.hanging_grid(np.linspace(0, 0.3, 4), np.linspace(0, 0.4, 5))
    return Cloth.grid(points, (5, 4), material=material, **options)


def test_the_forces_are_the_slope_of_the_energy_on_the_axes_of_warp_and_weft(float64):
    class Skewed(Hyperelastic):
        def energy(self, strain):
            return self.stretch * (
                3 * strain[0, 0] ** 2 + strain[1, 1] ** 2 + strain[0, 1] * (strain[0, 1] + strain[0, 0])
            )

    flat = sheet(None).rest_positions[:, :2] * np.array([1, -1])
    cloth = sheet(material := Skewed(0.2, 50.0, 0.0), pattern=flat)
    triangles = cloth.mesh.triangles

    def energy(positions):
        cut, posed = (each[triangles[:, 1:]] - each[triangles[:, :1]] for each in (flat[:, ::-1], positions))
        threads = jnp.linalg.solve(cut, posed)
        strains = (threads @ threads.swapaxes(1, 2) - np.eye(2)) / 2
        return (jnp.abs(jnp.linalg.det(cut)) / 2 * jax.vmap(material.energy)(strains)).sum()

    moved = cloth.rest_positions + np.random.default_rng(0).normal(0, 0.02, (20, 3))
    forces = jax.jit(Cloth.spring_forces)(cloth, cloth.at_rest()._replace(positions=moved))
    np.testing.assert_allclose(forces, -jax.jit(jax.grad(energy))(moved), atol=1e-9)


def test_a_rubber_band_carries_a_weight_as_theory_says_and_so_does_its_derivative():
    def length(modulus):
        points, masses = jaxsar.hanging_grid([0], np.linspace(0, 1, 4)), np.array([1e-6, 1e-6, 1e-6, 0.5])
        band = Cloth.rope(points, pinned=[0], node_mass=masses, material=Rubber(0.01, modulus, 0.0))
        return -jaxsar.settle(band).state.positions[-1, 1]

    wanted = brentq(lambda stretch: 4 * (stretch - stretch**-2) - 0.5 * 9.81, 1, 9)
    found, slope = jax.jit(jax.value_and_grad(length))(4.0)
    assert found == pytest.approx(wanted, rel=1e-3)
    assert slope == pytest.approx(-(wanted - wanted**-2) / (4 + 8 * wanted**-3), rel=1e-2)


def test_a_law_that_stiffens_a_hundredfold_is_stepped_safely_and_damped():
    cloth = sheet(Knit(2.0, 2.0, 1e-4, damping=0.3), pinned=range(4), forces=[jaxsar.Gravity.with_up("y")])
    path, (rest, ok) = jaxsar.simulate(cloth, 12, 0.5), jaxsar.settle(cloth)
    assert ok and path.ok.all() and -0.6 < rest.positions[-1, 1] < -0.44
    np.testing.assert_allclose(path.positions[-1], rest.positions, atol=3e-3)


@pytest.mark.parametrize(
    "energy, words",
    [
        (lambda self, strain: self.stretch * strain**2, "one number"),
        (lambda self, strain: (strain**2).sum(), "in proportion to stretch"),
        (lambda self, strain: self.stretch * jnp.linalg.norm(strain), "finite stiffness"),
    ],
)
def test_an_energy_that_cannot_work_is_refused_when_the_cloth_is_built(energy, words):
    with pytest.raises(InputError, match=words):
        sheet(type("Own", (Hyperelastic,), {"energy": energy})(0.2, 10.0, 0.0))


def test_a_model_file_keeps_a_material_of_ones_own_with_its_pattern_and_creases(tmp_path):
    both = jaxsar.Patchwork([Knit(0.2, 30.0, 1e-5, 0.2), jaxsar.Textile()], np.arange(24) // 12)
    cloth = sheet(both, pattern=0.9 * sheet(None).rest_positions[:, :2], creases=jaxsar.Creases([[8, 9]], 1.0))
    jaxsar.save_model(tmp_path / "m", jaxsar.ClothTracker(cloth, jaxsar.ExtendedKalman(), integrator=jaxsar.Verlet()))
    loaded = jaxsar.load_model(tmp_path / "m", custom=[Knit]).cloth
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, cloth))
