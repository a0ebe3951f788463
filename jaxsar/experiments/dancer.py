"""A dancer of capsules, a dance that is made up, and a flared tube to dress her in. It is y up, and she faces z."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from jaxsar.cloth.contact.obstacles import Capsule
from jaxsar.cloth.meshes.mesh import Mesh
from jaxsar.cloth.meshes.welding import WeldedMesh, weld
from jaxsar.cloth.pins import Keyframes

Points = Float[np.ndarray, "points 3"]


class Limb(NamedTuple):
    parent: int
    start: tuple[float, float]
    """Its joint, as x and y in metres."""
    end: tuple[float, float]
    radius: float
    reach: tuple[float, float, float]
    """How far it usually turns about x, y and z, in radians."""


LIMBS = (
    Limb(-1, (-0.065, 0.9), (0.065, 0.9), 0.11, (0.07, 0.3, 0.12)),
    Limb(0, (0, 0.97), (0, 1.3), 0.09, (0.1, 0.2, 0.12)),
    *(Limb(0, (0.085 * side, 0.86), (0.1 * side, 0.5), 0.075, (0.3, 0.15, 0.1)) for side in (-1, 1)),
    *(Limb(thigh, (0.1 * side, 0.5), (0.1 * side, 0.06), 0.05, (0.25, 0, 0)) for thigh, side in ((2, -1), (3, 1))),
    Limb(1, (-0.15, 1.36), (0.15, 1.36), 0.06, (0, 0, 0)),
    Limb(1, (0, 1.53), (0, 1.58), 0.085, (0.1, 0.2, 0.1)),
    *(Limb(6, (0.19 * side, 1.36), (0.44 * side, 1.25), 0.04, (0.2, 0.25, 0.25)) for side in (-1, 1)),
    *(Limb(arm, (0.44 * side, 1.25), (0.68 * side, 1.2), 0.03, (0, 0.4, 0.3)) for arm, side in ((8, -1), (9, 1))),
)
HIPS, SHOULDERS = 0, 6
_TRAVEL = (0.1, 0.02, 0.08)  # m
_HARMONICS = np.array([0.25, 0.5, 1, 2])  # of the beat


def improvised(random: np.random.Generator, times: Float[np.ndarray, " keys"]) -> Float[np.ndarray, "keys parts 3"]:
    """The hips' travel and then each joint's turn. They keep a beat, but swell and drift, so that no bar repeats."""
    usual = np.array([_TRAVEL, *(limb.reach for limb in LIMBS)])
    knots = np.arange(0, times[-1] + 3, random.uniform(0.7, 2))
    swells = CubicSpline(knots, random.normal(size=(len(knots), *usual.shape, len(_HARMONICS), 2)) @ [1, 1j])(times)
    steady = random.normal(size=(*swells.shape[1:], 2)) @ [1, 1j]
    beats = np.exp(2j * np.pi * random.uniform(0.9, 2.2) * times[:, None, None, None] * _HARMONICS)
    sizes = _HARMONICS ** -random.uniform(0.8, 1.6)
    moves = ((steady + 0.7 * swells) * beats).real @ (sizes / np.linalg.norm(sizes))
    share = np.clip(times / 0.8, 0, 1)[:, None, None]
    return 2 * usual * np.tanh(moves / 2) * share**2 * (3 - 2 * share)


class Dancer(NamedTuple):
    times: Float[np.ndarray, " keys"]
    turns: list[Rotation]
    """Of each limb, at each key."""
    shifts: Float[np.ndarray, "limbs keys 3"]

    @classmethod
    def of(cls, times: Float[np.ndarray, " keys"], moves: Float[np.ndarray, "keys parts 3"]) -> Self:
        turns, shifts = [], []
        for limb, turn in zip(LIMBS, moves.swapaxes(0, 1)[1:], strict=True):
            joint = np.mean(_ends(limb), axis=0) if limb.parent < 0 else _ends(limb)[0]
            before = (
                (Rotation.identity(), moves[:, 0]) if limb.parent < 0 else (turns[limb.parent], shifts[limb.parent])
            )
            turns.append(before[0] * Rotation.from_euler("YXZ", turn[:, [1, 0, 2]]))
            shifts.append(before[0].apply(joint) + before[1] - turns[-1].apply(joint))
        return cls(times, turns, np.array(shifts))

    def carried(self, limb: int, points: Points) -> Float[np.ndarray, "keys points 3"]:
        return points @ self.turns[limb].as_matrix().mT + self.shifts[limb][:, None]

    def capsules(self, friction: float = 0.4, path: type[Keyframes] = Keyframes) -> list[Capsule]:
        found = []
        for number, limb in enumerate(LIMBS):
            (start, end), middle = _ends(limb), _ends(limb).mean(axis=0)
            motion = path(self.times, self.carried(number, middle[None])[:, 0] - middle)
            rotation = path(self.times, _unbroken_vectors(self.turns[number]))
            found.append(Capsule(middle, end - start, limb.radius, friction=friction, motion=motion, rotation=rotation))
        return found

    def skin(self) -> tuple[Float[np.ndarray, "keys vertices 3"], Int[np.ndarray, "triangles 3"]]:
        """The capsules as one mesh, for drawing."""
        rise, turn = np.meshgrid(np.linspace(-1, 1, 10) * np.pi / 2, np.linspace(0, 2 * np.pi, 17), indexing="ij")
        ball = np.stack([np.cos(rise) * np.sin(turn), np.cos(rise) * np.cos(turn), np.sin(rise)], axis=-1).reshape(
            -1, 3
        )
        parts = []
        for number, limb in enumerate(LIMBS):
            onto = Rotation.align_vectors(np.diff(_ends(limb), axis=0), [[0, 0, 1]])[0]
            parts.append(self.carried(number, _ends(limb)[1 * (ball[:, 2] > 0)] + limb.radius * onto.apply(ball)))
        triangles = [Mesh.grid(*rise.shape).triangles + number * len(ball) for number in range(len(LIMBS))]
        return np.concatenate(parts, axis=1), np.concatenate(triangles)


def _ends(limb: Limb) -> Points:
    return np.array([(*limb.start, 0), (*limb.end, 0)], float)


def _unbroken_vectors(turns: Rotation) -> Points:
    """Rotation vectors that go on past half a turn, where the shortest ones would flip."""
    quaternions = turns.as_quat()
    flips = np.sign((quaternions * np.r_[[[0, 0, 0, 1]], quaternions[:-1]]).sum(axis=1))
    axes, cosines = np.split(quaternions * np.cumprod(flips)[:, None], [3], axis=1)
    sines = np.linalg.norm(axes, axis=1, keepdims=True) + 1e-12
    return 2 * np.arctan2(sines, cosines) * axes / sines


def flared(
    top: float, radius: float, flare: float, length: float, shape: tuple[int, int], gores: int = 2
) -> WeldedMesh:
    """A cone that is `flare` radians from upright. Its pattern is a row of gores, each with the waist at its top."""
    rows, around = shape
    apex, each = radius / np.sin(flare), (rows, around // gores + 1)
    down, across = np.meshgrid(
        np.geomspace(apex, apex + length, rows), np.linspace(-1, 1, each[1]) * np.pi / gores, indexing="ij"
    )
    flat = (down * np.array([np.sin(across * np.sin(flare)), np.cos(across * np.sin(flare))])).reshape(2, -1).T
    turns = across + 2 * np.pi * np.arange(gores)[:, None, None] / gores
    heights = np.broadcast_to(top - (down - apex) * np.cos(flare), turns.shape)
    points = np.stack([down * np.sin(flare) * np.sin(turns), heights, down * np.sin(flare) * np.cos(turns)], axis=-1)
    uv = np.concatenate([flat + np.array([1.03 * np.ptp(flat[:, 0]) * gore, 0]) for gore in range(gores)])
    faces = np.concatenate([Mesh.grid(*each).triangles + gore * len(flat) for gore in range(gores)])
    return weld(points.reshape(-1, 3), faces, ((uv - uv.min(axis=0)) / np.ptp(uv, axis=0))[faces])
