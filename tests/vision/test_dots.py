import cv2
import numpy as np
import pytest
from studio import FRONT, SHEET, SIDE, picture, rms, truth

import jaxsar
from jaxsar.vision.dot_grid import find_grid
from jaxsar.vision.dot_labels import untangled
from jaxsar.vision.dots import DotLook, find_dots

TIMES = np.arange(60) / 40


@pytest.mark.parametrize("kind", ["dark", "bright"])
def test_dots_are_found_to_a_fraction_of_a_pixel_under_moving_light(kind):
    for moment in (0.4, 1.1):
        dots, true = (
            find_dots(picture(SIDE, moment, kind), DotLook(kind == "bright", 15)),
            SIDE.project(truth([moment])[0]),
        )
        misses = np.linalg.norm(dots.pixels[:, None] - np.array(true), axis=-1).min(axis=0)
        assert np.median(misses) < 0.12
        assert misses.max() < 0.5


@pytest.mark.parametrize("seed", range(8))
def test_a_bent_and_turned_grid_with_holes_is_numbered_from_its_top_left(seed):
    random, (row, column) = np.random.default_rng(seed), np.indices((9, 7)).reshape(2, -1)
    across = random.uniform(20, 60) * (
        column + 0.25 * np.sin(0.8 * column + 0.3 * row) + random.uniform(-0.3, 0.3) * row
    )
    places = (across + 40j * (row + 0.02 * row * column)) * (turn := np.exp(2j * np.pi * random.random()))
    kept = random.permutation(63)[:58]
    strays = [z for z in random.uniform(-700, 700, (40, 2)) @ [1, 1j] if np.abs(z - places).min() > 25]
    points, down = np.r_[places[kept], strays], 1j * turn
    grid = find_grid(np.c_[points.real, points.imag], np.array([down.real, down.imag]))
    assert grid.shape == (9, 7)
    assert (grid.ravel()[kept] == np.arange(58)).sum() == (grid >= 0).sum() >= 54


def test_scattered_points_are_no_grid():
    scatters = (np.random.default_rng(seed).uniform(0, 700, (80, 2)) for seed in range(20))
    assert all((grid := find_grid(each, np.array([0, 1]))) is None or (grid >= 0).sum() < 24 for each in scatters)


def test_two_swapped_neighbours_are_swapped_back():
    dots, labels = np.array(FRONT.project(truth([1])[0])), np.arange(30)
    labels[[28, 29, 7]] = 29, 28, -1
    assert untangled(labels, dots, SHEET.grid).tolist() == [*range(7), -1, *range(8, 30)]


def test_dots_keep_their_labels_past_an_arm_and_are_found_again_after_a_blackout():
    reconstructor, found = jaxsar.DotReconstructor(SHEET, [FRONT]), []
    for index, moment in enumerate(TIMES):
        grey = cv2.line(picture(FRONT, moment), (100 + 9 * index, 360), (130 + 9 * index, 150), 110, 40)
        found.append(reconstructor.see(moment, [grey * (not 35 <= index < 48)]))
    true, markers = truth(TIMES), np.array([each.markers for each in found])
    misses = np.linalg.norm([each.pixels[0] for each in found] - np.array(FRONT.project(true)), axis=-1)
    assert (misses > 4).sum() < 0.1 * 40
    assert 0.85 < np.isfinite(misses[:35]).mean() < 0.99
    assert np.isnan(markers[35:48]).all()
    assert np.isfinite(markers[48:]).all()
    assert not found[47].found
    assert rms(markers - true) < 0.004


def test_labels_that_slipped_by_a_column_are_mended():
    reconstructor, still = jaxsar.DotReconstructor(SHEET, [FRONT]), picture(FRONT, 0, "bright")
    pixels = np.array(FRONT.project(truth([0])[0]))
    step = round(pixels[16, 0] - pixels[15, 0])
    found = [reconstructor.see(index / 60, [np.roll(still, step * (index > 2), axis=1)]) for index in range(12)]
    np.testing.assert_allclose(found[-1].pixels[0], pixels + np.array([step, 0]), atol=0.5)


def test_dots_of_fifty_pixels_are_followed():
    near = jaxsar.Camera((640, 640), (1040, 1040), (320, 320)).looking((0, 1.05, 1.33), (0, 1, 0))
    reconstructor = jaxsar.DotReconstructor(SHEET, [near])
    found = [reconstructor.see(moment, [picture(near, moment, "large")]) for moment in TIMES[:10]]
    assert all(each.seen.all() for each in found)
    assert rms([each.positions for each in found] - truth(TIMES[:10])) < 0.005
