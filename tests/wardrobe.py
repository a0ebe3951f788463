"""Garments that bend without stretching, in closed form."""

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import jaxsar
from jaxsar.experiments.dancer import flared

FLARE, RADIUS, ROWS, AROUND = 0.6, 0.12, 9, 48
SKIRT = flared(1.0, RADIUS, FLARE, 0.45, (ROWS, AROUND))
APEX = np.array([0, 1 + RADIUS / np.tan(FLARE), 0])
SHARES = np.random.default_rng(0).dirichlet([1, 1, 1], 60)
# Three rings of twenty, each marker inside a triangle.
_TARGETS = [(row, (2 * step + ring % 2) / 40) for ring, row in enumerate((0.94, 0.8, 0.64)) for step in range(20)]
_MIDDLES = SKIRT.positions[SKIRT.triangles].mean(axis=1)
_TURNS = _MIDDLES[:, 2] + 1j * _MIDDLES[:, 0]
ON = np.array(
    [np.hypot(_MIDDLES[:, 1] - y, np.angle(_TURNS / np.exp(2j * np.pi * turn)) / 4).argmin() for y, turn in _TARGETS]
)


def marked(nodes):
    return np.einsum("mc,...mcx->...mx", SHARES, nodes[..., SKIRT.triangles[ON], :])


def fluted(depth, flutes=5):
    """A cone stays unstretched if its rulings stay straight, and their path on the unit sphere keeps its length."""
    turns = np.linspace(0, 2 * np.pi, 2001)

    def path(flare):
        tilts = flare + depth * np.cos(flutes * turns)
        points = np.c_[np.sin(tilts) * np.sin(turns), -np.cos(tilts), np.sin(tilts) * np.cos(turns)]
        return points, np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]

    points, lengths = path(brentq(lambda flare: path(flare)[1][-1] - 2 * np.pi * np.sin(FLARE), 0.2, 0.7))
    along = np.arctan2(*SKIRT.positions[:, ::2].T) % (2 * np.pi) * np.sin(FLARE)
    rulings = np.transpose([np.interp(along, lengths, axis) for axis in points.T])
    return APEX + rulings * np.linalg.norm(SKIRT.positions - APEX, axis=1, keepdims=True)


def twirl(seconds=3.0, rate=100):
    """The times and the nodes of a skirt that turns, sways and falls into flutes."""
    times = np.arange(round(seconds * rate) + 1) / rate
    swells = 1 - np.cos(np.outer(times, [2.1, 4.3, 5.2]))
    turns = Rotation.from_rotvec(np.outer(swells[:, 1], [0, 0.4, 0])).as_matrix()
    nodes = np.array([fluted(0.04 * swell) for swell in swells[:, 0]]) @ turns.mT
    return times, nodes + np.outer(swells[:, 2], [0.08, 0, 0.03])[:, None]


def noisy(times, markers):
    return jaxsar.Take(times, markers + np.random.default_rng(1).normal(0, 5e-4, markers.shape))


def dressed(mesh=SKIRT, markers=None, **options):
    take = jaxsar.Take([0], (marked(SKIRT.positions) if markers is None else markers)[None])
    return jaxsar.find_layout(take, garment=mesh, **options).cloth()


def write_obj(path, mesh=SKIRT, scale=1, uv_scale=1):
    lines = [f"v {x} {y} {z}" for x, y, z in scale * mesh.positions]
    lines += [f"vt {uv_scale * u} {uv_scale * (1 - v)}" for u, v in mesh.uv.reshape(-1, 2)]
    for face, corners in enumerate(mesh.triangles):
        lines.append("f " + " ".join(f"{node + 1}/{3 * face + at + 1}" for at, node in enumerate(corners)))
    path.write_text("\n".join(lines) + "\n")
    return path
