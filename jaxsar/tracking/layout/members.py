"""Tell a cloth's markers from those of other things."""

import warnings
from collections import Counter

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from jaxsar.cloth.meshes.flattening import Poses, lengths_of, near_pairs
from jaxsar.takes.names import is_nameless
from jaxsar.takes.take import Take

_POSES_SAMPLED = 300
# As shares of its length: how much the distance between two neighbours may vary, and that to a marker at rest.
_SLACK, _SLACK_TO_A_PIN = 0.4, 0.2
# In metres: how far a reading shifts when something passing hides its marker from some cameras.
DRIFT = 0.0015
_STILL_SHARE, _MAX_SPACINGS = 0.04, 3.0


def sampled_poses(take: Take, count: int = _POSES_SAMPLED) -> Poses:
    frames = np.linspace(0, len(take) - 1, count).astype(int)
    return np.concatenate([take.rest_positions()[None], take.positions[frames]])


def keep(take: Take, kept: Int[np.ndarray, " kept"]) -> Take:
    """These markers, with a warning that names the others."""
    if len(kept) < take.marker_count:
        strays = ", ".join(np.delete(take.names, kept))
        warnings.warn(f"{take.source}: not on the cloth, and left out: {strays[:300]}.", stacklevel=4)
    return take.select(kept.tolist())


def without_rigid_bodies(take: Take) -> Take:
    """A capture system names a rigid body's markers after it, as in Table:Marker1."""
    assets = np.array([name.partition(":")[0] if ":" in name and not is_nameless(name) else "" for name in take.names])
    rigid = np.zeros(take.marker_count, bool)
    for asset, count in Counter(assets.tolist()).items():
        if asset and 3 <= count < take.marker_count and take.seen()[:, assets == asset].any(axis=0).all():
            rigid[assets == asset] = is_rigid(take.select(np.flatnonzero(assets == asset).tolist()), DRIFT)
    others = take.seen()[:, ~rigid].sum(axis=1)
    return keep(take, np.flatnonzero(~rigid)) if rigid.any() and np.median(others) >= 4 else take


def without_nameless(take: Take, grid: tuple[int, int] | None) -> Take:
    """Beside labelled markers, the unlabelled ones are reflections, or markers that came back without their names."""
    named = [index for index, name in enumerate(take.names) if not is_nameless(name)]
    seen = take.seen()
    enough = len(named) == grid[0] * grid[1] if grid else 2 * seen[:, named].sum() > seen.sum()
    return take.select(named) if enough and 2 <= len(named) < take.marker_count else take


def is_rigid(take: Take, drift: float = 0.0) -> bool:
    """Whether the markers keep all their distances, to within the noise and so many metres of `drift`."""
    poses = sampled_poses(take)[:, :: 1 + take.marker_count // 30]
    low, high = np.nanpercentile(lengths_of(poses, np.transpose(np.triu_indices(poses.shape[1], 1))), [2, 98], axis=0)
    return bool((high - low < 0.002 * high + 8 * take.noise() + drift).all())


def still_markers(poses: Poses, noise: float) -> Bool[np.ndarray, " markers"]:
    low, high = np.nanpercentile(poses, [2, 98], axis=0)
    excursions = np.linalg.norm(high - low, axis=1)
    return excursions <= _STILL_SHARE * excursions.max() + 10 * noise


def tied_together(take: Take) -> Int[np.ndarray, " kept"]:
    """The largest group of markers that cloth could join: each stays about as far from some others, and near them."""
    poses, noise = sampled_poses(take), take.noise()
    pairs, still = near_pairs(poses), still_markers(poses, noise)
    low, high = np.nanpercentile(lengths_of(poses, pairs), [2, 98], axis=0)
    nearest = np.full(take.marker_count, np.inf)
    np.minimum.at(nearest, pairs, high[:, None])
    slack = np.where(still[pairs].any(axis=1), _SLACK_TO_A_PIN, _SLACK)
    # Markers may be dense on most of a cloth and sparse on the rest.
    size = np.linalg.norm(np.ptp(np.percentile(poses[0], [25, 75], axis=0), axis=0))
    reach = max(_MAX_SPACINGS * np.percentile(nearest, 75), size / 2)
    tied = (high - low < slack * high + 8 * noise) & (high < reach)
    graph = csr_array((np.ones(tied.sum()), tuple(pairs[tied].T)), (take.marker_count,) * 2)
    groups = connected_components(graph, directed=False)[1]
    return np.flatnonzero(groups == np.bincount(groups, np.where(still, 0.1, 1)).argmax())
