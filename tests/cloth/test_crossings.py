"""Nothing passes through anything, by a check that shares no code with the product."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from piercings import piercings
from scipy.spatial.transform import Rotation

import jaxsar
from jaxsar import Box, Capsule, Cloth, Failure, Keyframes, MeshObstacle, Plane, SelfCollision, Textile

pytestmark = pytest.mark.optimised
GRAVITY = [jaxsar.Gravity.with_up("y")]


def level(side, size, height=0.0):
    return jaxsar.hanging_grid(*[np.linspace(-size / 2, size / 2, side)] * 2, up="z") + np.array([0, height, 0])


def dropped(seed):
    """At any angle, onto a wire and a floor."""
    random, points = np.random.default_rng(seed), level(11, 0.4)
    points[:, 1] = 0.02 * np.sin(points[:, ::2] @ random.uniform(5, 15, 2))
    points = points @ Rotation.random(random_state=seed).as_matrix()
    points[:, 1] += random.uniform(0.2, 0.8) - points[:, 1].min()
    wire = Capsule([0, 0.06, 0], [0.5, 0, random.normal(0, 0.3)], random.uniform(0.0005, 0.005))
    fabric = Textile(random.uniform(0.1, 0.4), 10 ** random.uniform(1.3, 2.7), 10 ** random.uniform(-6.5, -5))
    layers = SelfCollision(random.uniform(0.001, 0.005), random.uniform(0, 0.8))
    around = {"obstacles": [Plane(friction=random.uniform()), wire], "forces": GRAVITY, "self_collision": layers}
    return Cloth.grid(points, (11, 11), material=fabric, **around)


def assert_clear(cloth, path):
    triangles, wire = cloth.mesh.triangles, cloth.obstacles[1]
    line = np.asarray(wire.position + np.outer([-0.5, 0.5], wire.axis), float)
    assert path.ok.all() and path.positions[-1, :, 1].max() < 0.15 and path.positions[..., 1].min() > -1e-3
    for frame in np.asarray(path.positions, float):
        assert piercings(frame, cloth.mesh.edges, frame, triangles, same=True) == 0
        assert piercings(line, np.array([[0, 1]]), frame, triangles) == 0


@pytest.mark.parametrize("seed", range(12))
def test_a_sheet_that_is_dropped_at_random_crosses_nothing(seed):
    assert_clear(cloth := dropped(seed), jaxsar.simulate(cloth, 45, 0.02))


def test_the_check_sees_the_crossings_of_a_sheet_without_self_collision():
    cloth = replace(dropped(0), self_collision=None)
    frames = np.asarray(jaxsar.simulate(cloth, 45, 0.02).positions, float)
    assert any(piercings(each, cloth.mesh.edges, each, cloth.mesh.triangles, same=True) for each in frames)


def test_a_full_list_of_pairs_is_a_failure_unless_it_may_grow(monkeypatch):
    path = jaxsar.simulate(cloth := dropped(0), 45, 0.02, max_pairs=121)
    first = int(path.ok.argmin())
    assert first > 0 and (path.failure[first:] == Failure.TOO_MANY_PAIRS).all()
    monkeypatch.setattr("jaxsar.cloth.simulation.usual_room", lambda _: 121)
    monkeypatch.setattr("jaxsar.cloth.simulation._GROWTH", 48)
    assert_clear(cloth, jaxsar.simulate(cloth, 45, 0.02))


@pytest.mark.parametrize("integrator", [jaxsar.Verlet(), jaxsar.BackwardEuler()], ids=["explicit", "implicit"])
def test_a_strip_that_falls_on_its_end_piles_up_without_tangling(integrator):
    points = jaxsar.hanging_grid(np.linspace(0, 0.12, 4), np.linspace(0, 0.6, 16))
    points = points + (0.02 + 0.01 * np.sin(20 * points[:, :1])) * points[:, 1:2] * [0, 0, 1] + np.array([0, 0.62, 0])
    made_of = {"material": Textile(stretch=100)} if isinstance(integrator, jaxsar.Verlet) else {"mass": 0.2}
    cloth = Cloth.grid(points, (16, 4), obstacles=[Plane(friction=0.6)], self_collision=True, **made_of)
    path = jaxsar.simulate(cloth, 100, integrator=integrator)
    frames = np.asarray(path.positions, float)
    assert path.ok.all() and not any(
        piercings(each, cloth.mesh.edges, each, cloth.mesh.triangles, True) for each in frames
    )
    assert 0.004 < frames[-1, :, 1].max() < 0.1


def trefoils(points):
    """Its determinant, which is 3 for a trefoil and 1 for no knot. The ends are joined by a wide arch."""
    loop = (
        np.r_[points, [points[-1] + [0, 5, 0.3], points[0] + [0, 5, 0.2]]]
        @ Rotation.from_rotvec([0.1, 0.2, 0.3]).as_matrix()
    )
    starts, steps = loop, np.roll(loop, -1, axis=0) - loop
    found = []
    for i, j in zip(*np.triu_indices(len(loop), 2), strict=True):
        s, t = np.linalg.solve(np.c_[steps[i, :2], -steps[j, :2]], (starts[j] - starts[i])[:2])
        if min(s, t) > 1e-9 and max(s, t) < 1 - 1e-9:
            found.append(sorted([i + s, j + t], key=lambda at: loop[int(at), 2] + at % 1 * steps[int(at), 2]))
    unders, overs = np.array(sorted(found)).T
    arcs = np.eye(len(unders))
    matrix = 2 * arcs[np.searchsorted(unders, overs) % len(unders)] - arcs - np.roll(arcs, 1, axis=1)
    return round(abs(np.linalg.det(matrix[1:, 1:])))


def test_a_knot_that_is_pulled_tight_stays_a_knot():
    turn = np.linspace(-2.7, 2.7, 90)
    radius = 0.03 * (2 - np.cos(3 * turn))
    points = np.c_[radius * np.sin(2 * turn), radius * np.cos(2 * turn), 0.03 * np.sin(3 * turn)]
    reach = np.linalg.norm(np.diff(points, axis=0), axis=1).sum() / 2 - 0.025
    ends = np.sign(points[[0, -1], :1]) * [reach, 0, 0] - points[[0, -1]]
    rope = Cloth.rope(
        points,
        pinned=[0, 89],
        pin_motion=Keyframes([0, 1], [0 * ends, ends]),
        material=jaxsar.Cord(),
        forces=[],
        self_collision=True,
    )
    path = jaxsar.simulate(rope, 24, 0.05)
    assert path.ok.all() and trefoils(points) == trefoils(np.asarray(path.positions[-1], float)) == 3


def test_a_strip_that_is_wrung_does_not_cross_itself():
    points, times = jaxsar.hanging_grid(np.linspace(-0.06, 0.06, 7), np.linspace(0.5, 0, 25)), np.linspace(0, 1.5, 61)
    turned = [
        Rotation.from_euler("y", 4 * np.pi * time).apply(points[-7:]) + np.array([0, 0.04 * time, 0]) for time in times
    ]
    offsets = np.concatenate([np.zeros((61, 7, 3)), turned - points[-7:]], axis=1)
    pins = {"pinned": [*range(7), *range(168, 175)], "pin_motion": Keyframes(times, offsets)}
    strip = Cloth.grid(points, (25, 7), material=Textile(stretch=50), self_collision=True, **pins)

    def crossings(cloth):
        path, mesh = jaxsar.simulate(cloth, 30, 0.05), cloth.mesh
        assert path.ok.all()
        return sum(piercings(at, mesh.edges, at, mesh.triangles, same=True) for at in np.asarray(path.positions, float))

    assert crossings(strip) == 0 < crossings(replace(strip, self_collision=None))


NEEDLE = [[0, 0, 0], [0.001, 0.01, 0], [0, 0.01, 0.001]], [[0, 1, 2]]


@pytest.mark.parametrize(
    "make",
    [lambda **at: jaxsar.Sphere(radius=5e-4, **at), lambda **at: MeshObstacle(*NEEDLE, **at)],
    ids=["shape", "mesh"],
)
def test_a_small_fast_thing_takes_a_sheet_with_it(make):
    shot = make(position=[0.013, 0.1, 0.007], motion=Keyframes([0, 0.03], [[0, 0, 0], [0, -0.3, 0]]))
    cloth = Cloth.grid(level(7, 0.4), (7, 7), material=Textile(), obstacles=[shot], forces=[], self_collision=False)
    path = jaxsar.simulate(cloth, 3)
    assert path.ok.all() and path.positions[-1, 24, 1] < -0.18


@pytest.mark.parametrize(
    "wall",
    [Box([0, -0.1, 0], [2, 0.001, 2]), MeshObstacle([[-2, -0.1, -2], [2, -0.1, -2], [0, -0.1, 2]], [[0, 2, 1]])],
    ids=["shape", "mesh"],
)
def test_a_pin_that_is_dragged_through_a_wall_fails_for_good(wall):
    there_and_back = Keyframes([0, 0.2, 0.4], [[0, 0, 0], [0, -0.2, 0], [0, 0, 0]])
    options = {"pinned": [0], "pin_motion": there_and_back, "obstacles": [wall], "self_collision": False}
    path = jaxsar.simulate(Cloth.grid(level(3, 0.2), (3, 3), material=Textile(), **options), 40)
    assert path.ok[:9].all() and (path.failure[10:] == Failure.CRUSHED).all() and not path.ok[10:].any()
    assert path.positions[..., 1].min() > -0.1


def dented(depth):
    """The middle of an upper sheet pokes through a lower one."""
    upper = level(7, 0.2, 0.003) + np.array([0.011, 0, 0.004])
    upper[[16, 17, 18, 23, 24, 25, 30, 31, 32], 1] = -depth
    triangles = jaxsar.Mesh.grid(7, 7).triangles
    mesh = jaxsar.Mesh.from_triangles(98, np.r_[triangles, triangles + 49])
    return Cloth.from_mesh(mesh, np.r_[level(7, 0.3), upper], material=Textile(), self_collision=True)


@pytest.mark.parametrize("depth", [1e-4, 0.001, 0.004])
def test_a_shallow_crossing_is_untangled(depth):
    cloth = dented(depth)
    before, after = np.asarray(cloth.rest_positions, float), np.asarray(jaxsar.untangle(cloth).positions, float)
    assert [piercings(each, cloth.mesh.edges, each, cloth.mesh.triangles, True) > 0 for each in (before, after)] == [
        True,
        False,
    ]
    assert np.abs(after - before).max() < depth + 5e-4 and after[73, 1] > after[24, 1]


def test_a_deep_crossing_is_refused_with_its_place_or_fails_under_jit():
    with pytest.raises(jaxsar.InputError, match=r"through itself near node \d+ at \(-?0\.0"):
        jaxsar.simulate(dented(0.02), 2)
    path = jax.jit(lambda cloth: jaxsar.simulate(cloth, 2))(dented(0.02))
    assert path.failure.tolist() == [Failure.CROSSED_START] * 2 and not path.ok.any()


def test_gradients_through_self_contact_match_finite_differences_in_a_batch(float64):
    """A small square slides on a large one, which is held."""
    points = np.r_[level(3, 0.6), level(2, 0.1, 0.005) + np.array([0.06, 0, 0.11])]
    mesh = jaxsar.Mesh.from_triangles(13, np.r_[jaxsar.Mesh.grid(3, 3).triangles, jaxsar.Mesh.grid(2, 2).triangles + 9])
    cloth = Cloth.from_mesh(mesh, points, pinned=range(9), stiffness=10.0, forces=GRAVITY)

    def slide(friction):
        start = cloth.at_rest()._replace(velocities=jnp.zeros((13, 3)).at[9:, 0].set(0.5))
        layered = replace(cloth, self_collision=SelfCollision(0.004, friction))
        return (
            jaxsar.simulate(layered, 10, start=start, integrator=jaxsar.Verlet(5e-4), max_pairs=128)
            .positions[-1, 9:, 0]
            .mean()
            - 0.06
        )

    frictions = np.array([0.2 - 1e-6, 0.2, 0.2 + 1e-6])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(slide)))(frictions)
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-6, rel=0.05)
    assert values[1] == pytest.approx(0.05 - 0.2 * 9.81 * 0.1**2 / 2, rel=0.03)
