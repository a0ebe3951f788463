import cv2
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compiled_quickly
from studio import FRONT, SHEET, SIDE, rippling, rms, truth

import jaxsar

TIMES = np.arange(60) / 60


def pixels_of(points, cameras, noise=0.05):
    """Through OpenCV's camera model, and with the frames first."""
    exact = [cv2.projectPoints(points.reshape(-1, 3), *camera.to_opencv())[0] for camera in cameras]
    exact = np.reshape(exact, (len(cameras), *points.shape[:-1], 2)).swapaxes(0, 1)
    return exact + np.random.default_rng(0).normal(0, noise, exact.shape)


def followed(filter, pixels, guess):
    belief, shapes = filter.start(guess, jaxsar.ImagePoints(pixels[0]))[0], []
    for frame in pixels:
        belief = filter.update(filter.predict(belief, 1 / 60), jaxsar.ImagePoints(frame), 1 / 60)[0]
        shapes.append(belief.positions.T)
    return np.array(shapes), belief


def test_one_camera_gets_the_depth_from_the_lengths(precision):
    true = truth(TIMES)
    shapes, belief = followed(jaxsar.ShapeFilter(SHEET, [FRONT]), pixels_of(true, [FRONT]), true[0] + [0, 0, -0.2])
    assert np.ptp(true[..., 2]) > 0.1
    assert rms(shapes - true) < 0.002
    assert rms(belief.velocities.T - (truth([TIMES[-1] + 1e-4])[0] - true[-1]) / 1e-4) < 0.06
    assert belief.positions.dtype == precision


def test_a_belief_that_is_built_by_hand_needs_no_warp():
    true, filter = truth(TIMES[:2]), jaxsar.ShapeFilter(SHEET, [FRONT])
    first, second = map(jaxsar.ImagePoints, pixels_of(true, [FRONT]))
    belief = filter.predict(filter.start(true[0], first)[0], 1 / 60)
    found, wanted = (filter.update(each, second, 1 / 60)[0] for each in (jaxsar.ShapeBelief(*belief[:8]), belief))
    np.testing.assert_allclose(found.positions, wanted.positions, atol=1e-6)


def test_two_cameras_that_take_turns_mend_a_wrong_size_and_bridge_a_hidden_row():
    true, wrong = truth(TIMES), jaxsar.Sheet(SHEET.grid, (0.49, 0.612))
    pixels = pixels_of(true, [FRONT, SIDE])
    alone = followed(jaxsar.ShapeFilter(wrong, [FRONT]), pixels[:, :1], true[0])[0]
    pixels[1::2, 0] = pixels[2::2, 1] = pixels[30:45, :, 10:15] = np.nan
    both = followed(jaxsar.ShapeFilter(wrong, [FRONT, SIDE]), pixels, true[0])[0]
    assert rms(alone - true) == pytest.approx(0.02 * 1.4, rel=0.2)
    assert rms((both - true)[20:]) < 0.003


def test_the_expected_pixels_have_the_spread_of_drawn_shapes(float64):
    filter, true = jaxsar.ShapeFilter(SHEET, [FRONT]), truth([0])
    belief = filter.predict(filter.start(true[0], jaxsar.ImagePoints(pixels_of(true, [FRONT])[0]))[0], 0.01)
    drawn = np.random.default_rng(0).multivariate_normal(belief.positions.ravel(), belief.of_positions, 4000)
    sampled = np.cov(pixels_of(drawn.reshape(-1, 3, 30).mT, [FRONT], 0).reshape(4000, -1).T)
    np.testing.assert_allclose(filter.expected(belief)[1].reshape(60, 60), sampled, atol=0.1 * sampled.max())


def test_the_gradient_by_the_lens_matches_differences_and_lowers_for_cuda(float64):
    sheet = jaxsar.Sheet((3, 3), SHEET.size)
    pixels = pixels_of(truth([0.3], sheet), [FRONT])[0]
    pixels[0, 4], seen = np.nan, jaxsar.ImagePoints(pixels)
    belief = jaxsar.ShapeFilter(sheet, [FRONT]).start(truth([0.3], sheet)[0], seen)[0]

    def depth(factor):
        lens = jaxsar.Camera(FRONT.size, factor * FRONT.focal, FRONT.centre, FRONT.distortion, FRONT.camera_from_world)
        filter = jaxsar.ShapeFilter(sheet, [lens])
        return filter.update(filter.predict(belief, 0.02), seen, 0.02)[0].positions[2].sum()

    both, factors = jax.vmap(jax.value_and_grad(depth)), jnp.array([1.001 - 1e-6, 1.001, 1.001 + 1e-6])
    values, slopes = np.array(compiled_quickly(both, factors)(factors))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-6, rel=1e-4)
    assert slopes[1] < -0.1
    assert jax.export.export(jax.jit(both), platforms=["cuda"])(factors).platforms == ("cuda",)


def test_a_sheet_interpolates_its_nodes_and_is_read_back_from_its_cloth():
    uv, nodes = np.random.default_rng(0).random((50, 2)), truth([0.7])[0]
    assert rms(SHEET.weights(uv) @ nodes - rippling(uv * SHEET.size, 0.7)) < 3e-4
    again = jaxsar.Sheet.of(SHEET.cloth(nodes, (0, 1, 0)))
    assert (again.grid, again.size) == (SHEET.grid, pytest.approx(SHEET.size, rel=1e-5))


@pytest.mark.parametrize(
    ("grid", "size", "words"),
    [((2, 9), (1, 1), "at least 3 rows"), ((90, 70), (1, 1), "at most 600"), ((9, 7), (570, 810), "in metres")],
)
def test_a_sheet_out_of_range_is_refused(grid, size, words):
    with pytest.raises(jaxsar.InputError, match=words):
        jaxsar.Sheet(grid, size)
