import numpy as np
import pytest
from studio import FRONT, SHEET, artwork, corners, picture, rippling, rms, truth

import jaxsar

TIMES = np.arange(60) / 60


def test_a_print_is_followed_from_its_flat_view_and_found_again():
    sheet, pictures = jaxsar.Sheet((7, 5), SHEET.size), [picture(FRONT, moment, "print") for moment in TIMES[:40]]
    reconstructor = jaxsar.PrintReconstructor(sheet, [FRONT], pictures[0], corners(FRONT))
    found = [reconstructor.see(TIMES[index], [each * (not 22 <= index < 32)]) for index, each in enumerate(pictures)]
    assert [each.seen.all() for each in found] == [True] * 22 + [False] * 10 + [True] * 8
    assert rms([each.markers for each in found] - truth(TIMES[:40], sheet)) < 0.003


def test_a_print_that_cannot_be_followed_is_refused():
    first, right = picture(FRONT, 0, "print"), corners(FRONT)
    for sheet, grey, given, words in (
        (SHEET, 0 * first + 200, right, "too plain"),
        (SHEET, first, right[::-1], "clockwise"),
        (SHEET, first, right + 400, "within the picture"),
        (jaxsar.Sheet(SHEET.grid, (0.6, 0.3)), first, right, "no flat rectangle"),
    ):
        with pytest.raises(jaxsar.InputError, match=words):
            jaxsar.PrintReconstructor(sheet, [FRONT], grey, given)


def test_a_slow_search_does_not_cause_the_next_one(monkeypatch):
    reconstructor = jaxsar.PrintReconstructor(SHEET, [FRONT], picture(FRONT, 0, "print"), corners(FRONT))
    assert reconstructor.see(0, [picture(FRONT, 0, "print")]).found
    monkeypatch.setattr(reconstructor, "_find", lambda _: None)
    assert rms(reconstructor.see(1, [picture(FRONT, 0.1, "print")]).positions - truth([0.1])[0]) < 0.01


def test_a_hidden_part_of_a_print_does_not_count_as_seen():
    whole = picture(FRONT, 0, "print")
    half = np.where(np.arange(whole.shape[1]) < FRONT.project(truth([0])[0, 2])[0], whole, 0)
    reconstructor = jaxsar.PrintReconstructor(SHEET, [FRONT], whole, corners(FRONT))
    assert reconstructor.see(0, [whole]).seen.all()
    seen = reconstructor.see(0.03, [half]).seen.reshape(SHEET.grid)
    assert seen[:, :2].all() and not seen[:, 4].any()


def test_a_blank_part_of_a_print_does_not_count_as_seen():
    first, edge = picture(FRONT, 0, "print"), round(float(FRONT.project(truth([0])[0, 12])[1]))
    first[:edge] = 200
    seen = jaxsar.PrintReconstructor(SHEET, [FRONT], first, corners(FRONT)).see(0, [first]).seen.reshape(SHEET.grid)
    assert seen[2:].all() and not seen[0].any()


def test_a_faint_weave_is_followed_from_its_corners():
    pictures = [picture(FRONT, moment, "print") // 12 + 100 for moment in TIMES[:10]]
    reconstructor = jaxsar.PrintReconstructor(SHEET, [FRONT], pictures[0], corners(FRONT))
    found = [reconstructor.see(moment, [each]) for moment, each in zip(TIMES, pictures, strict=False)]
    assert rms(found[-1].positions - truth(TIMES[9:10])) < 0.01


def test_a_print_that_repeats_does_not_lock_on_one_period_off():
    still, wanted = picture(FRONT, 0.1, "tiles"), np.asarray(FRONT.project(truth([0.1])[0]))
    reconstructor = jaxsar.PrintReconstructor(SHEET, [FRONT], artwork("tiles"))
    assert rms(FRONT.project(reconstructor.see(0, [still]).positions) - wanted) < 2
    period = round((wanted[14, 0] - wanted[10, 0]) / 5)
    found = [reconstructor.see(index / 10, [np.roll(still, period, axis=1)]) for index in range(1, 15)]
    assert rms(FRONT.project(found[-1].positions) - wanted - np.array([period, 0])) < 2


def test_a_print_that_repeats_is_not_guessed_at_while_an_edge_is_hidden():
    still, edge = picture(FRONT, 0, "tiles"), FRONT.project(truth([0])[0, 13])[0] - 12
    reconstructor = jaxsar.PrintReconstructor(SHEET, [FRONT], artwork("tiles"))
    assert not reconstructor.see(0, [np.where(np.arange(still.shape[1]) < edge, still, 0)]).found


def test_corners_within_a_print_that_repeats_stay_on_their_own_periods():
    inner = np.array([[0.096, 0.096], [0.384, 0.096], [0.384, 0.48], [0.096, 0.48]])
    sheet, pictures = jaxsar.Sheet((6, 5), (0.288, 0.384)), [picture(FRONT, each, "tiles") for each in TIMES[:8]]
    reconstructor = jaxsar.PrintReconstructor(sheet, [FRONT], pictures[0], FRONT.project(rippling(inner, 0)))
    found = [reconstructor.see(moment, [each]) for moment, each in zip(TIMES, pictures, strict=False)]
    assert rms(found[-1].positions - rippling(sheet.flat + 0.096, TIMES[7])) < 0.01


def test_corners_on_a_bent_cloth_are_refused():
    reconstructor = jaxsar.PrintReconstructor(SHEET, [FRONT], picture(FRONT, 0.6, "print"), corners(FRONT, 0.6))
    with pytest.raises(jaxsar.InputError, match="not flat in the first picture"):
        for moment in 0.6 + TIMES:
            reconstructor.see(moment, [picture(FRONT, moment, "print")])


def test_a_warped_template_does_not_bring_the_cloth_nearer():
    sheet, random = jaxsar.Sheet((9, 7), SHEET.size), np.random.default_rng(0)
    uv = random.uniform(0, 1, (300, 2))
    flat = (uv + 0.002 * np.sin(3 * np.pi * uv) * np.sin(2 * np.pi * uv[:, ::-1] + 1)) * sheet.size
    seen = [jaxsar.ImagePoints(FRONT.project(rippling(flat, each))[None], sheet.weights(uv)) for each in TIMES]

    def error(warp):
        filter = jaxsar.ShapeFilter(sheet, [FRONT], 0.4, agility=1.0, rounds=3, warp=warp)
        belief, shapes = filter.start(truth([0], sheet)[0], seen[0])[0], []
        for each in seen:
            belief = filter.update(filter.predict(belief, 1 / 60), each, 1 / 60)[0]
            shapes.append(belief.positions.T)
        return rms((np.array(shapes) - truth(TIMES, sheet))[30:])

    assert error(0.01) < 0.7 * error(0.0)
