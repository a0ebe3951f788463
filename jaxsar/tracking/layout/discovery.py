"""From a take, labelled or not, to a cloth that can be fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxsar.cloth.garments.garment import Garment
from jaxsar.cloth.meshes import flattening
from jaxsar.cloth.meshes.flattening import Flat
from jaxsar.cloth.meshes.mesh import up_axis
from jaxsar.cloth.meshes.welding import WeldedMesh
from jaxsar.cloth.model import Cloth
from jaxsar.core.errors import InputError, naming
from jaxsar.core.numerics import require_count, require_shape
from jaxsar.takes.take import Take
from jaxsar.tracking.layout.dressing import Places, dress, require_lengths, worn_cloth
from jaxsar.tracking.layout.lattice import Nodes
from jaxsar.tracking.layout.members import sampled_poses, without_rigid_bodies
from jaxsar.tracking.layout.mending import mended
from jaxsar.tracking.layout.pattern import Pattern, Shape, find_pattern, runs_row_by_row
from jaxsar.tracking.layout.support import Outline, Support, Up, find_support, upright
from jaxsar.tracking.layout.unlabelled import first_points, label_afresh, looks_unlabelled, without_strays
from jaxsar.tracking.layout.unrehearsed import garment_markers, named_markers
from jaxsar.tracking.tracker import MAX_MARKERS, ClothTracker


@dataclass(frozen=True, eq=False)
class Layout:
    """How the markers lie on a cloth, as `find_layout` works it out.

    All indices count the markers of `takes`. Markers in a grid have `nodes`, and scattered markers have `flat` and
    `triangles` instead, or a `garment`.
    """

    takes: list[Take]
    """The takes, labelled and in one marker order, without faulty readings and points that are not on the cloth."""
    nodes: Nodes | None
    """The marker at each place of the grid, from the top left, of shape `(rows, columns)`."""
    pinned: list[int]
    """The indices of the markers at which the cloth is held."""
    up: Up
    """The axis that points upwards, `"y"` or `"z"`."""
    was_unlabelled: bool = False
    """Whether the first take was treated as unlabelled points, which were then numbered from the top left."""
    flat: Flat | None = None
    """Where each marker lies on the flat cloth, in metres to the right and down, of shape `(markers, 2)`."""
    triangles: Int[np.ndarray, "triangles 3"] | None = None
    """The three markers of each triangle of the mesh."""
    garment: Garment | None = None
    """The mesh on which the markers sit, if one was given."""

    def __repr__(self) -> str:
        return f"{self._pattern}; pinned: {','.join(map(str, self.pinned)) or 'none'}; up: {self.up}"

    @property
    def _pattern(self) -> str:
        if self.garment is not None:
            return f"{self.takes[0].marker_count} markers on a garment of {len(self.garment.positions):,} nodes"
        if self.nodes is None:
            return f"{self.takes[0].marker_count} scattered markers"
        return "a {}x{} grid".format(*self.nodes.shape)

    @property
    def runs_row_by_row(self) -> bool:
        """Whether the markers form a grid and are numbered row by row from its top left."""
        return self.nodes is not None and runs_row_by_row(self.nodes)

    def cloth(self, **options: Any) -> Cloth:
        """Build a cloth with this layout, at rest where the markers are first seen in the first take.

        Args:
            **options: The keyword arguments of `Cloth.from_mesh`. `pinned` and `up` default to the layout's own.
        """
        options = {"pinned": self.pinned, "up": self.up, **options}
        if self.garment is not None:
            return worn_cloth(self.garment, self.takes[0], **options)
        positions = self.takes[0].rest_positions()
        with naming(f"{self.takes[0].source} as {self._pattern}"):
            if self.nodes is None:
                return Cloth.from_triangles(positions, self.triangles, **{"flat_positions": self.flat, **options})
            return Cloth.grid(positions, (len(self.nodes), self.nodes.shape[1]), self.nodes, **options)


def find_layout(
    takes: Take | Sequence[Take],
    *,
    grid: Shape | None = None,
    pinned: Sequence[int] | None = None,
    up: Up | None = None,
    unlabelled: bool | None = None,
    flat: Any = None,
    triangles: Any = None,
    garment: WeldedMesh | None = None,
    places: Places | None = None,
) -> Layout:
    """Work out from recordings how the markers lie on a cloth, where it is held, and which way is up.

    Whatever is not given is worked out from the first take, which may start in motion. Labelled markers keep their
    order. Unlabelled points are followed through the takes, and are numbered from the top left. If `flat` or
    `triangles` is given, the markers count as scattered, and no labelled marker is left out.

    Args:
        takes: One or more recordings of the same cloth.
        grid: The numbers of rows and columns of markers. A rope has one column.
        pinned: The indices of the markers at which the cloth is held, counted as in the result's `takes`.
        up: The axis that points upwards, `"y"` or `"z"`.
        unlabelled: Whether the takes' columns mean nothing. By default this is judged from the points.
        flat: Where each marker lies on the flat cloth, in metres to the right and down, of shape `(markers, 2)`. It
            cannot be combined with `grid`.
        triangles: The three markers of each triangle, of shape `(triangles, 3)`. It cannot be combined with `grid`.
        garment: The mesh that the markers are on, with its UVs, from `read_mesh`. Without `places`, the first take must
            begin near its pose. It cannot be combined with `grid`, `pinned`, `flat` or `triangles`.
        places: Where each marker sits on the garment, by its name, as `read_places` gives it.

    Raises:
        InputError: The markers do not seem to lie on a cloth or a rope, or the garment does not fit them.
    """
    takes = [takes] if isinstance(takes, Take) else list(takes)
    if not takes:
        raise InputError("a layout needs at least one take")
    if up is not None:
        up_axis(up)
    if garment is not None:
        if any(each is not None for each in (grid, pinned, flat, triangles)):
            raise InputError("a garment has its own mesh and no pins; leave out grid, pinned, flat and triangles")
        return _on_garment(takes, garment, places, up, unlabelled)
    if places is not None:
        raise InputError("the markers' places are on a garment; give its mesh too")
    scattered, first = flat is not None or triangles is not None, takes[0]
    if grid is not None:
        grid = grid[0], grid[1]
        require_count("the number of markers in the grid", max(grid[0], 0) * grid[1], MAX_MARKERS)
        if scattered:
            raise InputError("flat and triangles are for markers in no grid; leave them out, or leave out the grid")
    if not scattered and (grid is None or grid[0] * grid[1] != first.marker_count):
        first = without_rigid_bodies(first)
    if not unlabelled:
        first = named_markers(first, grid)
    if unlabelled is None:
        unlabelled = looks_unlabelled(first)
    if unlabelled:
        pattern = _from_the_top_left(label_afresh(first, grid), grid, up)
    else:
        pattern = Pattern(mended(first), None) if scattered else find_pattern(mended(first), grid)
    pins = None if pinned is None else list(pinned)
    if scattered or pattern.nodes is None:
        layout = _scattered(pattern, pins, up, flat, triangles)
    else:
        support, nodes = find_support(pattern.take, pattern.nodes, pins, up), pattern.nodes
        nodes = nodes if runs_row_by_row(nodes) else upright(nodes, pattern.take.rest_positions(), support, grid)
        layout = Layout([pattern.take], nodes, *support)
    reference = ClothTracker(layout.cloth(), marker_names=pattern.take.names)
    others = [_in_order(reference, take, grid, unlabelled) for take in takes[1:]]
    return replace(layout, takes=[pattern.take, *others], was_unlabelled=bool(unlabelled))


def _on_garment(
    takes: list[Take], mesh: WeldedMesh, places: Places | None, up: Up | None, unlabelled: bool | None
) -> Layout:
    first, unlabelled = garment_markers(takes[0], unlabelled)
    if unlabelled and places is not None:
        raise InputError(f"the points of {first.source} have no lasting names, which the places need; label the take")
    if unlabelled:
        garment, start = dress(mesh, Take(first.times[:1], first_points(first)[None], (), first.source), None, up)
        first = ClothTracker(worn_cloth(garment, start)).label_tracklets(first)
    else:
        garment, first = dress(mesh, first, places, up)
    require_lengths(garment, first)
    reference = ClothTracker(worn_cloth(garment, first), marker_names=first.names)
    others = (reference.label_tracklets(take) if unlabelled else reference.in_marker_order(take) for take in takes[1:])
    followed = [mended(take, reference) for take in (first, *others)]
    return Layout(followed, None, [], "z" if garment.upwards[2] else "y", unlabelled, garment=garment)


def _in_order(reference: ClothTracker, take: Take, grid: Shape | None, unlabelled: bool) -> Take:
    take = take if unlabelled else named_markers(take, grid)
    if unlabelled or looks_unlabelled(take):
        return without_strays(reference.label_tracklets(take), reference.cloth)
    return mended(reference.in_marker_order(take))


def _scattered(pattern: Pattern, pinned: list[int] | None, up: Up | None, flat: Any, triangles: Any) -> Layout:
    take, pose = pattern.take, pattern.take.rest_positions()
    if flat is not None:
        places = np.asarray(flat, float)
        require_shape("flat, with a place for each marker,", places, take.marker_count, 2)
    else:
        places = flattening.flatten(sampled_poses(take)).flat if pattern.flat is None else pattern.flat
    if not np.isfinite(places).all() or take.marker_count < 3 or flattening.is_line(places):
        raise InputError(f"the markers of {take.source} must spread over the flat cloth; for a rope, give --grid Nx1")
    support: Support = find_support(take, Outline.of_scattered(places, pose), pinned, up)
    places = flattening.upright(places, pose, up_axis(support.up)) if flat is None else places - places.min(axis=0)
    triangles = flattening.triangulate(places) if triangles is None else np.asarray(triangles)
    return Layout([take], None, *support, flat=places, triangles=triangles)


def _from_the_top_left(pattern: Pattern, grid: Shape | None, up: Up | None) -> Pattern:
    take, nodes, _ = pattern
    if nodes is None:
        flat = np.asarray(_scattered(pattern, None, up, None, None).flat)
        order = np.lexsort([flat[:, 0], np.round(flat[:, 1] / np.sqrt(flat.max(axis=0).prod() / len(flat)))])
        return Pattern(replace(take.select(order.tolist()), names=()), None, flat[order])
    nodes = upright(nodes, take.rest_positions(), find_support(take, nodes, up=up), grid)
    return Pattern(replace(take.select(nodes.ravel().tolist()), names=()), np.arange(nodes.size).reshape(nodes.shape))
