import jax
import numpy as np
import pytest
from helpers import towel
from scipy.interpolate import RegularGridInterpolator

import jaxsar
from jaxsar.cloth.topology import sheet_uv


def test_a_cubic_sheet_is_reproduced_from_uneven_markers_in_any_order():
    def bent(flat):
        return flat + (flat[..., :1] ** 3 * flat[..., 1:2] - flat[..., 1:2] ** 3) * np.array([0, 0, 1])

    order = np.random.default_rng(0).permutation(20)
    rest = jaxsar.hanging_grid([0, 0.1, 0.35, 0.5], [0, 0.3, 0.4, 0.7, 0.8])[order]
    surface = jaxsar.Surface.of(jaxsar.Cloth.grid(rest, (5, 4), np.argsort(order)))
    flat = np.c_[sheet_uv(surface.shape) * [0.5, -0.8], np.zeros(33 * 33)].reshape(33, 33, 3)
    np.testing.assert_allclose(surface(bent(rest)), bent(flat), atol=1e-6)
    np.testing.assert_allclose(jax.jit(surface)(bent(rest)[None])[0], bent(flat), atol=1e-6)
    np.testing.assert_allclose(surface.marker_uv * surface.size, rest[:, :2] * [1, -1], atol=1e-6)


def test_margins_reach_the_cloths_edges():
    cloth = towel(2, 3)
    surface = jaxsar.Surface.of(cloth, (0.01, 0.02, 0.03, 0.04))
    sheet = surface(np.asarray(cloth.rest_positions))
    np.testing.assert_allclose([sheet[0, 0], sheet[-1, -1]], [[-0.04, 0.01, 0], [0.52, -0.73, 0]], atol=1e-6)
    with pytest.raises(jaxsar.InputError, match="is a rope"):
        jaxsar.Surface.of(towel(4, 1))


def test_it_is_closer_to_an_independent_simulation_than_flat_cells(recordings):
    truth = np.load(recordings / "towel" / "fan-b.surface.npz")["surface"]
    markers = truth[:, ::4, ::4]
    surface = jaxsar.Surface.of(jaxsar.Cloth.grid(markers[0].reshape(-1, 3), (5, 4)), shape=(17, 13))
    flat = RegularGridInterpolator((np.linspace(0, 1, 5), np.linspace(0, 1, 4)), np.moveaxis(markers, 0, 2))
    flat = np.moveaxis(flat(sheet_uv((17, 13))[:, ::-1]), 0, 1).reshape(truth.shape)
    assert (surface(markers.reshape(-1, 20, 3)) - truth).std() < (flat - truth).std()
