"""From a take, labelled or not, to a cloth that can be fitted."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsar.cloth.mesh import up_axis
from jaxsar.cloth.model import Cloth
from jaxsar.errors import InputError, naming
from jaxsar.layout.lattice import MAX_IRREGULARITY, Nodes, Poses, find_lattice, irregularity, symmetries
from jaxsar.layout.support import Up, find_support, upright
from jaxsar.layout.unlabelled import label_afresh, looks_unlabelled
from jaxsar.numerics import require_count
from jaxsar.takes.names import is_nameless
from jaxsar.takes.take import Take
from jaxsar.tracking.tracker import MAX_MARKERS, ClothTracker

_POSES_COMPARED = 12
Shape = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Layout:
    """How the markers lie. Numbers count the markers of `takes`."""

    takes: list[Take]
    """Labelled, in one marker order, and without the points that are not on the cloth."""
    nodes: Nodes
    """The marker at each place of the grid, from the top left."""
    pinned: list[int]
    up: Up
    was_unlabelled: bool = False

    def __repr__(self) -> str:
        held = ",".join(map(str, self.pinned)) or "none"
        return f"a {'x'.join(map(str, self.nodes.shape))} grid; pinned: {held}; up: {self.up}"

    @property
    def runs_row_by_row(self) -> bool:
        return _runs_row_by_row(self.nodes)

    def cloth(self, **options: Any) -> Cloth:
        """At rest in the first take's first pose. Options are those of `Cloth.from_mesh`."""
        positions, (rows, columns) = self.takes[0].rest_positions(), self.nodes.shape
        with naming(f"{self.takes[0].source} as a {rows}x{columns} grid"):
            return Cloth.grid(positions, (rows, columns), self.nodes, pinned=self.pinned, up=self.up, **options)


def find_layout(
    takes: Take | Sequence[Take],
    *,
    grid: Shape | None = None,
    pinned: Sequence[int] | None = None,
    up: Up | None = None,
    unlabelled: bool | None = None,
) -> Layout:
    """Work out whatever is not given from the first take, which should start with every marker in view.

    Labelled markers keep their order. Unlabelled points are followed through the takes and numbered row by row.
    """
    takes = [takes] if isinstance(takes, Take) else list(takes)
    if not takes:
        raise InputError("a layout needs at least one take")
    if up is not None:
        up_axis(up)
    if grid is not None:
        grid = grid[0], grid[1]
        require_count("the number of markers in the grid", max(grid[0], 0) * grid[1], MAX_MARKERS)
    if not unlabelled:
        takes = [_without_nameless(take, grid) for take in takes]
    if unlabelled is None:
        unlabelled = looks_unlabelled(takes[0]) or (
            all(map(is_nameless, takes[0].names)) and (takes[0].seen().mean(axis=0) < 0.5).any()
        )
    if unlabelled:
        takes, nodes = _labelled(takes, grid, up)
    else:
        first, nodes = _arranged(takes[0], grid)
        takes = [first, *takes[1:]]
    support = find_support(takes[0], nodes, None if pinned is None else list(pinned), up)
    if not _runs_row_by_row(nodes):
        nodes = upright(nodes, takes[0].rest_positions(), support, grid)
    layout = Layout(takes, nodes, *support, bool(unlabelled))
    reference = ClothTracker(layout.cloth(), marker_names=takes[0].names)
    others = [_in_order(reference, take) for take in takes[1:]]
    return replace(layout, takes=[takes[0], *others])


def _in_order(reference: ClothTracker, take: Take) -> Take:
    return reference.label(take) if looks_unlabelled(take) else reference.in_marker_order(take)


def _without_nameless(take: Take, grid: Shape | None) -> Take:
    """Beside labelled markers, the unlabelled ones are reflections or fragments."""
    named = [index for index, name in enumerate(take.names) if not is_nameless(name)]
    seen = take.seen()
    enough = len(named) == grid[0] * grid[1] if grid else 2 * seen[:, named].sum() > seen.sum()
    return take.select(named) if enough and 2 <= len(named) < take.marker_count else take


def _poses(take: Take) -> Poses:
    later = take.positions[np.linspace(0, len(take) - 1, _POSES_COMPARED).astype(int)]
    return np.concatenate([take.rest_positions()[None], later])


def _arranged(take: Take, grid: Shape | None) -> tuple[Take, Nodes]:
    count = take.marker_count
    if not 2 <= count <= 2 * MAX_MARKERS:
        raise InputError(f"{take.source} has {count} markers, but a cloth has from 2 to {MAX_MARKERS}")
    if grid is None or grid[0] * grid[1] != count:
        take = take.select(np.flatnonzero(take.seen().any(axis=0)).tolist() or range(count))
    poses = _poses(take)
    found = find_lattice(poses, grid) if take.marker_count > 1 else None
    regular = found is not None and found.irregularity < MAX_IRREGULARITY
    if grid is not None and grid[0] * grid[1] == count:
        in_order = np.arange(count).reshape(grid)
        cost = irregularity(poses, in_order)
        if found is None or not regular or cost < 1.5 * found.irregularity + 0.05:
            if cost > 2 * MAX_IRREGULARITY:
                warnings.warn(
                    f"{take.source} does not look like a {grid[0]}x{grid[1]} grid; check --grid.", stacklevel=3
                )
            return take, in_order
    if found is None or not regular:
        if grid is not None:
            size = f"a {grid[0]}x{grid[1]} grid has {grid[0] * grid[1]}"
            raise InputError(f"{take.source} has {count} markers, but {size}; check --grid")
        raise InputError(
            f"the {count} markers of {take.source} form no clear grid or rope. Start the take with the cloth "
            "hanging still, or put the markers in order, row by row, and give --grid ROWSxCOLS"
        )
    kept = np.sort(found.nodes, axis=None)
    if len(kept) < count:
        strays = ", ".join(name for index, name in enumerate(take.names) if index not in kept) or "markers never seen"
        warnings.warn(f"{take.source}: not on the cloth, and left out: {strays[:300]}.", stacklevel=3)
    turns = symmetries(np.searchsorted(kept, found.nodes), grid)
    return take.select(kept.tolist()), next(filter(_runs_row_by_row, turns), turns[0])


def _runs_row_by_row(nodes: Nodes) -> bool:
    return np.array_equal(nodes.ravel(), np.arange(nodes.size))


def _labelled(takes: list[Take], grid: Shape | None, up: Up | None) -> tuple[list[Take], Nodes]:
    takes, nodes = label_afresh(takes, grid)
    nodes = upright(nodes, takes[0].rest_positions(), find_support(takes[0], nodes, up=up), grid)
    takes = [replace(take.select(nodes.ravel().tolist()), names=()) for take in takes]
    return takes, np.arange(nodes.size).reshape(nodes.shape)
