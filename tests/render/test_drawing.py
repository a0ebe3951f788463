from dataclasses import replace

import cv2
import numpy as np
import pytest
from helpers import towel
from PIL import Image

import jaxsar
from jaxsar.cloth.topology import sheet_triangles, sheet_uv
from jaxsar.io.video import VideoFrame, write_video
from jaxsar.render.projection.raster import rasterise
from jaxsar.render.projection.view import check_in_view, sees_the_back
from jaxsar.render.stage.stage import Stage

SURFACE = jaxsar.Surface.of(towel())
REST = SURFACE(np.asarray(towel().rest_positions))
LENS = jaxsar.Camera((320, 200), (400, 400), (150, 120))
PROJECTOR = LENS.looking((0.25, -0.35, 2), (0.25, -0.35, 0))
UV_COLOURS = np.dstack([*np.meshgrid(*[np.arange(2, 256, 4)] * 2), np.full((64, 64), 255)]).astype(np.uint8)


def test_opengl_puts_each_texel_where_opencv_projects_it(opengl):
    projector = replace(LENS, distortion=(-0.3, 0.1, 0.01, -0.01)).looking((1, -0.2, 1.6), (0.4, -0.4, 0))
    with jaxsar.Renderer(projector, SURFACE.shape) as render:
        picture = render(REST, UV_COLOURS)
        assert not render(None, UV_COLOURS).any()
    lit = picture[..., 2] > 0
    places = np.c_[picture[lit][:, :2] / 256 * [0.5, -0.7], np.zeros(lit.sum())]
    misses = cv2.projectPoints(places, *projector.to_opencv())[0][:, 0] - np.argwhere(lit)[:, ::-1]
    assert np.abs(misses.mean(axis=0)).max() < 0.1
    assert np.abs(misses).max() < 1.5
    rim = np.concatenate([REST[0], REST[:, -1], REST[-1, ::-1], REST[::-1, 0]]).astype(float)
    outline = np.float32(cv2.projectPoints(rim, *projector.to_opencv())[0])
    assert lit.sum() == pytest.approx(cv2.contourArea(outline), rel=0.02)
    assert not picture[~lit].any()


@pytest.mark.parametrize("towards", [1, -1])
def test_the_nearer_layer_of_a_fold_wins_in_both_rasterisers(opengl, towards):
    folded = REST.copy()
    folded[17:] = REST[15::-1] + np.array([0.05, 0, 0.1 * towards])
    with jaxsar.Renderer(PROJECTOR, SURFACE.shape) as render:
        picture = render(folded, UV_COLOURS)
    assert (picture[85, 150, 1] > 128) == (towards > 0)
    vertices = folded.reshape(-1, 3)
    pixels, depths = np.asarray(PROJECTOR.project(vertices)), np.asarray(PROJECTOR.local(vertices))[:, 2]
    ours = rasterise(LENS.size, pixels, depths, sheet_triangles(SURFACE.shape), sheet_uv(SURFACE.shape)).values
    assert (np.abs(np.nan_to_num(ours) * 256 - picture[..., :2]).max(axis=-1) > 3).mean() < 0.01


def test_slip_matches_a_shift_that_is_known():
    drawn = {"right": REST[None], "shifted": REST[None] + [0.02, 0, 0], "nearer": REST[None] + [0, 0, 0.1]}
    slips = Stage(PROJECTOR, SURFACE, REST[None], "y").slips(drawn)
    assert slips["right"] == pytest.approx((0, 0, 0, 0), abs=1e-3)
    assert slips["shifted"] == pytest.approx((0.02, 0.02, 400 * 0.02 / 2, 0.02 / 0.5), rel=0.03)
    assert slips["nearer"].missed == pytest.approx(1 - (1.9 / 2) ** 2, abs=0.01)


def test_a_cloth_out_of_view_is_named():
    with pytest.raises(jaxsar.InputError, match="behind the projector"):
        check_in_view(LENS.looking((0, 0, 2), (0, 0, 4)), REST)
    with pytest.raises(jaxsar.InputError, match="outside the projector's picture"):
        check_in_view(LENS.looking((9, 0, 2), (9, 0, 0)), REST)
    assert [sees_the_back(LENS.looking((0, 0, z), (0, 0, 0)), REST) for z in (2, -2)] == [False, True]


def test_textures_are_upright_images_and_looping_videos(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGBA", (4, 2), (200, 0, 0, 128)).save(tmp_path / "a.png", exif=exif)
    np.testing.assert_array_equal(jaxsar.Texture(tmp_path / "a.png", SURFACE).at(5), np.tile([100, 0, 0], (4, 2, 1)))
    write_video(tmp_path / "a.mp4", [VideoFrame(n / 10, np.full((16, 16, 3), 100 * n, np.uint8)) for n in range(3)], 10)
    video = jaxsar.Texture(tmp_path / "a.mp4", SURFACE)
    assert [video.at(time).mean() for time in (0, 0.15, 0.25, 0.35, 0.45)] == pytest.approx(
        [0, 100, 200, 0, 100], abs=3
    )
    with pytest.raises(jaxsar.InputError, match=r"absent\.png does not exist"):
        jaxsar.Texture(tmp_path / "absent.png", SURFACE)


def test_a_missing_driver_is_named(monkeypatch):
    def fail(*_, **__):
        raise Exception("libEGL.so.1 not loaded")

    monkeypatch.setattr("moderngl.create_context", fail)
    with pytest.raises(jaxsar.InputError, match=r"no OpenGL 3\.3 driver.*libegl1"):
        jaxsar.Renderer(PROJECTOR, SURFACE.shape)
