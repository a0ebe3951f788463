"""Tell from its shape and motion which markers hold a cloth, and which way is up."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsar.cloth.meshes.flattening import Flat, rim_of, triangulate
from jaxsar.cloth.meshes.flattening import upright as hung
from jaxsar.takes.take import Take
from jaxsar.tracking.layout.lattice import Nodes, Points, symmetries

Up = Literal["y", "z"]
Markers = Int[np.ndarray, " count"]
_STILL_SHARE, _MIN_MOTION = 0.04, 0.005
_MIN_SAG = 0.04


class Support(NamedTuple):
    pinned: list[int]
    up: Up


class Outline(NamedTuple):
    rim: Markers
    edges: list[Markers]
    """The four sides, each from corner to corner, in order round the cloth."""

    @classmethod
    def of_grid(cls, nodes: Nodes) -> "Outline":
        return cls(np.setdiff1d(nodes, nodes[1:-1, 1:-1]), [np.rot90(nodes, turns)[0] for turns in range(4)])

    @classmethod
    def of_scattered(cls, flat: Flat, pose: Points) -> "Outline":
        rim, flat = rim_of(triangulate(flat)), hung(flat, pose, 1)
        places, edges = flat[rim] / flat.max(axis=0), []
        for _ in range(4):
            side = np.flatnonzero(places[:, 1] < 0.15)
            left, right = (side[np.argmin(2 * places[side, 1] + way * places[side, 0])] for way in (1, -1))
            between = side[(places[side, 0] >= places[left, 0]) & (places[side, 0] <= places[right, 0])]
            edges.append(rim[between[np.argsort(places[between, 0])]])
            places = np.c_[places[:, 1], 1 - places[:, 0]]
        return cls(rim, edges)


class _Evidence(NamedTuple):
    positions: np.ma.MaskedArray
    mean: Points
    variances: Float[np.ndarray, "markers 3"]
    """Of the motion, less the noise."""
    noise: float
    flutter: Float[np.ndarray, " markers"]
    """The logarithm of how much of the motion is quick."""

    @classmethod
    def of(cls, take: Take) -> "_Evidence":
        positions, noise = np.ma.masked_invalid(take.positions[:: 1 + len(take) // 5000]), take.noise()
        mean = np.where(positions.count(axis=0), positions.mean(axis=0).filled(0), take.rest_positions())
        # A reflection taken for a marker must not pass for motion.
        squares = ((positions - np.ma.median(positions, axis=0)) ** 2).filled(0)
        variances = np.minimum(squares, np.percentile(squares, 95, axis=0)).mean(axis=0)
        jerks = np.diff(take.positions[:: max(round(0.06 / take.usual_interval()), 1)], 3, axis=0)
        flutter = np.log(np.ma.masked_invalid(np.linalg.norm(jerks, axis=-1)).mean(axis=0).filled(0) + noise + 1e-5)
        return cls(positions, mean, np.maximum(variances - 1.2 * noise**2, 0), noise, flutter)

    def motion(self) -> Float[np.ndarray, " markers"]:
        return np.sqrt(self.variances.sum(axis=1))


def find_support(take: Take, nodes: Nodes | Outline, pinned: list[int] | None = None, up: Up | None = None) -> Support:
    """What is given stays as it is."""
    evidence, ups = _Evidence.of(take), [1, 2] if up is None else ["xyz".index(up)]
    held = np.array(pinned, dtype=int) if pinned is not None else None
    if held is None and isinstance(nodes, Outline):
        held = _cloth_holds(evidence, nodes, ups)
    elif held is None:
        nodes = np.asarray(nodes)
        is_rope = 1 in nodes.shape
        held = (
            _rope_ends(evidence, nodes.ravel(), ups) if is_rope else _cloth_holds(evidence, Outline.of_grid(nodes), ups)
        )
    # What hangs has its centre below its support.
    known = held[(held >= 0) & (held < take.marker_count)]
    height = evidence.mean[known].mean(axis=0) - evidence.mean.mean(axis=0) if len(known) else np.zeros(3)
    return Support(sorted(held.tolist()), "z" if max(ups, key=lambda axis: height[axis]) == 2 else "y")


def _rope_ends(evidence: _Evidence, chain: Markers, ups: list[int]) -> Markers:
    mean, motion = evidence.mean[chain], evidence.motion()[chain]
    links = np.linalg.norm(np.diff(mean, axis=0), axis=1)
    chord = mean[0] - mean[-1]
    bow = (mean[0] + mean[-1]) / 2 - np.average((mean[1:] + mean[:-1]) / 2, axis=0, weights=links + 1e-9)
    upright = np.abs(chord[ups]).max() > 0.8 * np.linalg.norm(chord)
    both_still = motion[[0, -1]].max() < _STILL_SHARE * motion.max()
    if len(chain) > 2 and (bow[ups].max() > 2 * _MIN_SAG * links.sum() or both_still or not upright):
        held = [True, True]
    else:
        top_first = chord[ups][np.abs(chord[ups]).argmax()] > 0
        held = [top_first, not top_first]
    # A marker set close beside a held one is on the same grip.
    ends = [(chain[:2], links[0]), (chain[:-3:-1], links[-1])]
    grips = [pair[: 1 + (len(chain) > 4 and link < np.median(links) / 2)] for pair, link in ends]
    return np.concatenate([grip for grip, is_held in zip(grips, held, strict=True) if is_held])


def _cloth_holds(evidence: _Evidence, outline: Outline, ups: list[int]) -> Markers:
    motion, mean, rim = evidence.motion(), evidence.mean, outline.rim
    still = rim[motion[rim] < _STILL_SHARE * motion.max()]
    moves = motion.max() > max(_MIN_MOTION, 5 * evidence.noise)
    if moves and 2 <= len(still) < len(mean):
        # Markers on a taut edge near a hold hardly move either.
        return still[motion[still] <= 3 * max(np.sort(motion[still])[1], evidence.noise / 2)]

    corners = np.array([edge[0] for edge in outline.edges])
    normal = np.cross(mean[corners[2]] - mean[corners[0]], mean[corners[3]] - mean[corners[1]])
    size, sag = np.linalg.norm(normal) ** 0.5, mean[corners].mean(axis=0) - mean.mean(axis=0)
    level = [axis for axis in ups if abs(normal[axis]) > 0.9 * size**2]
    if level and (
        len(ups) == 1 or (sag[level[0]] > 2 * _MIN_SAG * size and np.ptp(mean[corners, level[0]]) < sag[level[0]])
    ):
        return np.unique(corners)

    def hangs_from(edge: Markers, axis: int) -> float:
        lift = mean[edge].mean(axis=0) - mean.mean(axis=0)
        # A hanging cloth swings sideways more than it rises, and flutters least where it is held.
        rising = evidence.variances[:, axis].sum() / (evidence.variances.sum() + 1e-12) if moves else 0
        calm = np.tanh(evidence.flutter.mean() - evidence.flutter[edge[[0, -1]]].mean()) if moves else 0
        return lift[axis] / (np.linalg.norm(lift) + 1e-9) - 0.15 * rising + calm + 0.01 * (axis == 1)

    edge = max(((edge, axis) for edge in outline.edges for axis in ups), key=lambda at: hangs_from(*at))[0]
    return edge if len(edge) < 3 or _is_bar(evidence, edge) else edge[[0, -1]]


def _is_bar(evidence: _Evidence, edge: Markers) -> bool:
    """Whether these markers stay on one straight line, at fixed distances."""
    offsets = evidence.positions[:, edge] - evidence.positions[:, edge[:1]]
    lengths = np.ma.sqrt((offsets**2).sum(axis=-1))
    along = offsets[:, -1:] * (lengths / lengths[:, -1:])[..., None]
    bends = np.ma.sqrt(((offsets - along) ** 2).sum(axis=-1))[:, 1:-1]
    slack = np.ma.concatenate([bends, np.abs(lengths - np.ma.median(lengths, axis=0))[:, 1:]], axis=1)
    return bool(
        np.ma.median(slack, axis=0).filled(0).max()
        < 0.004 * np.ma.median(lengths[:, -1]) + 2 * min(evidence.noise, 0.002)
    )


def upright(nodes: Nodes, pose: Points, support: Support, shape: tuple[int, int] | None) -> Nodes:
    """Turn a grid so that it starts at the top, and its rows run along the nearest axis."""
    axis = "xyz".index(support.up)

    def merit(turned: Nodes) -> float:
        down, across = (pose[grid[-1]].mean(axis=0) - pose[grid[0]].mean(axis=0) for grid in (turned, turned.T))
        line = across if turned.shape[1] > 1 else down
        level = np.delete(line, axis)
        forwards = level[np.abs(level).argmax()] / (np.linalg.norm(line) + 1e-9)
        held = np.isin(turned[0], support.pinned).mean()
        return 4 * held + 2 * (-down[axis] / (np.linalg.norm(down) + 1e-9)) + forwards

    return max(symmetries(nodes, shape), key=merit)
