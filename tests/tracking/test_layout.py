from dataclasses import replace

import numpy as np
import pytest
from mocap import scrambled, waving

import jaxsar
from jaxsar.cloth.meshes.mesh import turning_up
from jaxsar.tracking.layout.lattice import find_lattice, symmetries

pytestmark = pytest.mark.filterwarnings("ignore:.*left out")


def shuffled(take):
    order = np.random.default_rng(1).permutation(take.marker_count)
    return take.select(order.tolist()), order


@pytest.mark.parametrize(("rows", "columns"), [(2, 2), (3, 7), (6, 2), (5, 4), (9, 9), (12, 1), (7, 1)])
@pytest.mark.parametrize("curl", [0.01, 2.5])
def test_an_uneven_curled_sheet_is_arranged_at_any_angle(rows, columns, curl):
    random = np.random.default_rng(rows)
    v, u = np.meshgrid(*(np.cumsum(random.uniform(0.8, 1.2, size)) for size in (rows, columns)), indexing="ij")
    radius = max(rows, 4) / curl
    points = np.stack([u, radius * np.sin(v / radius), radius * np.cos(v / radius)], axis=-1).reshape(-1, 3)
    points = (points + random.normal(0, 0.03, points.shape)) @ np.linalg.qr(random.normal(size=(3, 3)))[0]
    order = random.permutation(len(points))
    found = order[find_lattice(points[None, order]).nodes]
    assert any(np.array_equal(turned, np.arange(len(points)).reshape(rows, columns)) for turned in symmetries(found))


@pytest.mark.parametrize("up", "yz")
@pytest.mark.parametrize(("rows", "columns", "pins_move"), [(5, 4, False), (3, 5, True), (8, 1, False), (8, 1, True)])
def test_the_grid_the_pins_and_the_up_axis_are_found(rows, columns, pins_move, up):
    take = waving(rows, columns, pins_move=pins_move)
    take, order = shuffled(replace(take, positions=take.positions @ turning_up("y", up).T))
    layout = jaxsar.find_layout(take)
    np.testing.assert_array_equal(order[layout.nodes], np.arange(rows * columns).reshape(rows, columns))
    assert (sorted(order[layout.pinned]), layout.up, layout.cloth().up) == (list(range(columns)), up, up)
    assert layout.takes[0].names == take.names


def test_flags_overrule_what_is_found():
    take = waving(4, 3)
    assert repr(jaxsar.find_layout(take, pinned=[0, 2], up="z")) == "a 4x3 grid; pinned: 0,2; up: z"
    with pytest.warns(UserWarning, match="does not look like a 2x6 grid"):
        assert jaxsar.find_layout(take, grid=(2, 6)).nodes.tolist() == np.arange(12).reshape(2, 6).tolist()
    take, order = shuffled(take)
    assert order[jaxsar.find_layout(take, grid=(4, 3)).nodes].ravel().tolist() == list(range(12))


def test_markers_on_other_things_are_left_out_and_a_heap_is_refused():
    take, heap = waving(4, 3), np.random.default_rng(0).normal(0, 0.3, (23, 3))
    others = np.tile(heap[:3] / 5 + 2, (len(take), 1, 1))
    layout = jaxsar.find_layout(jaxsar.Take(take.times, np.concatenate([others, take.positions], axis=1)))
    assert (repr(layout), layout.takes[0].names[0]) == ("a 4x3 grid; pinned: 0,1,2; up: y", "m03")
    with pytest.raises(jaxsar.InputError, match="lie on no sheet or rope"):
        jaxsar.find_layout(jaxsar.Take(take.times, np.tile(heap, (len(take), 1, 1))))


def test_unlabelled_takes_are_labelled_row_by_row():
    take = waving(3, 3)
    (first, columns), (second, _) = scrambled(take, clean_seconds=0.2), scrambled(take[200:], 1, clean_seconds=0)
    layout = jaxsar.find_layout([first, second])
    assert (repr(layout), layout.was_unlabelled) == ("a 3x3 grid; pinned: 0,1,2; up: y", True)
    assert (layout.takes[0].positions == take.positions)[columns >= 0].mean() > 0.98
    assert (layout.takes[1].positions == take.positions[200:])[layout.takes[1].seen()].mean() > 0.98


@pytest.mark.parametrize(
    ("name", "shape", "pinned", "up"),
    [
        ("towel/shake-a", (5, 4), [0, 1, 2, 3], "y"),
        ("cloth-depth/7x7-fit", (7, 7), [0, 6], "z"),
        ("ropes/rope2-fit1", (12, 1), [0, 1, 10, 11], "z"),
    ],
)
def test_recordings_are_laid_out_as_their_makers_say(recordings, name, shape, pinned, up):
    take, order = shuffled(jaxsar.read_take(recordings / f"{name}.csv"))
    layout = jaxsar.find_layout(take)
    assert (layout.nodes.shape, sorted(order[layout.pinned]), layout.up) == (shape, pinned, up)
