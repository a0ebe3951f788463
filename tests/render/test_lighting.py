"""What an operator sets: the picture's framing, a projector's alignment, blending and fading."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import towel

import jaxsar
from jaxsar.render.projection.blending import light_share
from jaxsar.render.projection.fading import Fader, Lighting
from jaxsar.render.projection.view import View

SURFACE = jaxsar.Surface.of(towel())
REST = SURFACE(np.asarray(towel().rest_positions))
LENS = jaxsar.Camera((320, 320), (800, 800), (159.5, 159.5))
FRONT = LENS.looking((0.25, -0.35, 2), (0.25, -0.35, 0))
WIDE = np.random.default_rng(0).integers(60, 255, (2, 4, 3), np.uint8).repeat(100, axis=0).repeat(100, axis=1)


@pytest.mark.parametrize(
    ("framing", "expected"),
    [
        (jaxsar.Framing("contain"), np.pad(WIDE[::2, ::2], ((90, 90), (0, 0), (0, 0)))),
        (
            jaxsar.Framing("contain", rotate=90),
            np.pad(
                np.rot90(WIDE, -1)[np.ix_(np.arange(280) * 10 // 7, np.arange(140) * 10 // 7)],
                ((0, 0), (30, 30), (0, 0)),
            ),
        ),
        (jaxsar.Framing("cover"), WIDE[np.ix_(np.arange(280) * 5 // 7, 129 + np.arange(200) * 5 // 7)]),
        (jaxsar.Framing("stretch", (0.5, 0.5, 0, 0)), WIDE[np.ix_(100 + np.arange(280) * 5 // 14, np.arange(200))]),
    ],
)
def test_a_wide_picture_is_fitted_cropped_and_turned(opengl, framing, expected):
    """The cloth covers 200 x 280 pixels."""
    with jaxsar.Renderer(FRONT, SURFACE.shape, framing=framing, size=SURFACE.size) as render:
        drawn = render(REST, WIDE)[20:300, 60:260].astype(int)
    assert (np.abs(drawn - expected).max(axis=-1) > 8).mean() < 0.03


def pixels(view):
    clip = view.clip_coordinates(REST)
    return (clip[..., :2] / clip[..., 3:] * [1, -1] + 1) * 160 - 0.5


def test_a_nudge_is_the_same_as_a_projector_that_was_bumped():
    right, up = 2 * np.tan(np.radians([3, 2]))
    for nudge, bumped in (
        (((3, 0, 0), (0, 0, 0), 1), LENS.looking((0.25, -0.35, 2), (0.25 + right, -0.35, 0))),
        (((0, 2, 0), (0, 0, 0), 1), LENS.looking((0.25, -0.35, 2), (0.25, -0.35 + up, 0))),
        (((0, 0, 45), (0, 0, 0), 1), LENS.looking((0.25, -0.35, 2), (0.25, -0.35, 0), (1, 1, 0))),
        (((0, 0, 0), (0.1, 0.2, 0.3), 1), LENS.looking((0.35, -0.15, 1.7), (0.35, -0.15, 0))),
        (((0, 0, 0), (0, 0, 0), 1.1), replace(FRONT, focal=(880, 880))),
    ):
        np.testing.assert_allclose(pixels(View.of(FRONT).nudged(*nudge)), bumped.project(REST), atol=0.01)


def test_overlapping_projectors_share_the_light_evenly_and_without_a_step():
    left, right, behind = (
        View.of(LENS.looking((x, -0.35, z), (x, -0.35, 0))) for x, z in ((-0.05, 2), (0.55, 2), (0.25, -2))
    )
    cloth = SURFACE._topology, REST
    shares = [
        light_share(*views, cloth).reshape(SURFACE.shape)
        for views in ((left, [right, behind]), (right, [left, behind]))
    ]
    lit = [(np.abs(pixels(each) - 159.5) < 160).all(axis=-1) for each in (left, right)]
    np.testing.assert_allclose(shares[0] * lit[0] + shares[1] * lit[1], 1, atol=1e-3)
    assert 0 < np.abs(np.diff(shares[0], axis=1)).max() < 0.2
    np.testing.assert_allclose(light_share(behind, [left, right], cloth), 1)


def test_a_lost_cloth_keeps_its_picture_for_a_time_and_then_fades():
    fader, lighting, times = Fader(), Lighting(0.8, fade_after=2, fade_time=1), np.arange(0, 10, 0.01)
    levels = [fader.level(lighting, 3 if 3 < now < 7 else now, now) for now in times]
    np.testing.assert_allclose(levels, np.interp(times, [0, 0.8, 5, 5.8, 7, 7.8], [0, 0.8, 0.8, 0, 0, 0.8]), atol=0.011)
    assert [fader.level(lighting._replace(blackout=dark), 10, 10) for dark in (True, False)] == [0, 0.8]
