import numpy as np
import pytest
from scipy.ndimage import map_coordinates
from wardrobe import SKIRT, dressed, fluted

import jaxsar
from jaxsar.render.projection.blending import light_share
from jaxsar.render.projection.view import View
from jaxsar.render.stage.stage import Stage, facing_projector, outer_turn

SURFACE = jaxsar.Surface.of(dressed())
TOPOLOGY = SURFACE._topology
REST, LENS = SKIRT.positions[TOPOLOGY.nodes], jaxsar.Camera((480, 360), (900, 900), (239.5, 179.5))
WHITE = np.full((4, 4, 3), 255, np.uint8)


def projector(degrees, height=0.9):
    return LENS.looking((2.5 * np.sin(np.radians(degrees)), height, 2.5 * np.cos(np.radians(degrees))), (0, 0.8, 0))


def light_on(picture, lens, points):
    return map_coordinates(picture.astype(float), np.asarray(lens.project(points)).T[::-1], order=1) / 255


def visible(lens, points, corners):
    """By Möller and Trumbore's test of each ray against each triangle."""
    rays, (first, second) = (
        (np.asarray(lens.position) - points)[:, None],
        np.moveaxis(corners[:, 1:] - corners[:, :1], 1, 0),
    )
    offsets, across = points[:, None] - corners[:, 0], np.cross(rays, second)
    turned, size = np.cross(offsets, first), (across * first).sum(axis=-1)
    u, v, t = ((a * b).sum(axis=-1) / size for a, b in ((offsets, across), (rays, turned), (second, turned)))
    return ~((u >= 0) & (v >= 0) & (u + v <= 1) & (t > 1e-5)).any(axis=1)


def test_a_picture_lands_on_its_panel_and_leaves_no_gap_at_a_seam(opengl):
    across, down = np.meshgrid(np.arange(256), np.arange(256))
    picture, lens = np.dstack([across, down, 0 * down + 255]).astype(np.uint8), projector(90)
    with jaxsar.Renderer(lens, SURFACE, framing=jaxsar.Framing("contain"), size=SURFACE.size) as render:
        drawn = render(REST, picture)
    middles, uv = SKIRT.positions[SKIRT.triangles].mean(axis=1), SKIRT.uv.mean(axis=1)
    facing = middles[:, 0] > np.abs(middles[:, 2])
    assert np.ptp(uv[facing, 0]) > 0.1 and set(SKIRT.panels()[facing]) == {0, 1}
    for axis in (0, 1):
        np.testing.assert_allclose(light_on(drawn[..., axis], lens, middles[facing]), uv[facing, axis], atol=0.01)
    assert (drawn[140:220, 220:260, 2] == 255).all()


def test_no_light_goes_into_the_waist(opengl):
    lens = projector(0, height=2.2)
    with jaxsar.Renderer(lens, SURFACE) as render:
        drawn = render(REST, WHITE)[..., 0]
    assert light_on(drawn, lens, np.array([[0, 1.0, 0], [0, 0.8, 0.25]])).tolist() == [0, 1]


def test_projectors_round_a_fluted_skirt_fill_shadows_and_make_no_bright_seam(opengl):
    vertices, lenses = fluted(0.1, 5)[TOPOLOGY.nodes], [projector(degrees) for degrees in (0, 72, 144, 216, 288)]
    corners = vertices[SURFACE.triangles]
    middles, total, reached = corners.mean(axis=1), 0, 0
    for lens in lenses:
        others = [each for each in lenses if each is not lens]
        with jaxsar.Renderer(lens, SURFACE, others=others) as render:
            light = light_on(render(vertices, WHITE)[..., 0], lens, middles) ** 2.2
        sees = visible(lens, middles, corners)
        total, reached = total + light * sees, reached + sees
    inner = np.abs(middles[:, 1] - 0.8) < 0.15
    assert reached[inner].min() > 0 and reached.max() > 1
    assert 0.95 < total[inner].min() < total[inner].max() < 1.02


def test_the_shadow_of_another_cloth_is_filled():
    left, right = (View.of(projector(degrees)) for degrees in (-25, 25))
    middle = np.abs(REST - [0, 0.8, 0.25]).sum(axis=1).argmin()
    assert light_share(left, [right], (TOPOLOGY, REST))[middle] == pytest.approx(0.5, abs=0.01)
    card = jaxsar.hanging_grid([-0.1, 0.1], [-0.1, 0.1]) + (REST[middle] + left.position) / 2
    blocker = TOPOLOGY.of_sheet((2, 2)), card.reshape(2, 2, 3)
    shares = [light_share(*views, (TOPOLOGY, REST), [blocker]) for views in ((left, [right]), (right, [left]))]
    assert shares[0][middle] < 1e-4
    np.testing.assert_allclose(sum(shares), 1)


def test_slip_is_measured_across_a_seam():
    angle = 0.05
    turned = REST @ np.array([[np.cos(angle), 0, -np.sin(angle)], [0, 1, 0], [np.sin(angle), 0, np.cos(angle)]])
    slips = Stage(projector(90), SURFACE, REST[None], "y").slips({"right": REST[None], "turned": turned[None]})
    assert slips["right"] == pytest.approx((0, 0, 0, 0), abs=1e-3)
    # The light on a ring is as wide as the ring.
    radii = np.linspace(0.12, 0.12 + 0.45 * np.sin(0.6))
    assert slips["turned"].metres == pytest.approx(angle * np.sqrt(np.average(radii**2, weights=radii)), rel=0.06)


def test_the_default_projector_stands_behind_a_cape():
    back = SKIRT.panels() == 1
    cape = jaxsar.weld(SKIRT.positions, SKIRT.triangles[back], SKIRT.uv[back])
    surface = jaxsar.Surface.of(dressed(cape, cape.positions[::7]))
    pose = cape.positions[surface._topology.nodes]
    assert pose[:, 2].max() < 1e-6 and outer_turn(SURFACE, REST, "y") == 0
    assert facing_projector(pose[None], "y", outer_turn(surface, pose, "y")).position[2] < -1
