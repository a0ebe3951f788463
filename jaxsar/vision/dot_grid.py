"""Find a bent grid among the dots of one picture, by growing it from a few regular ones."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

Pixels = Float[np.ndarray, "dots 2"]
Grid = Int[np.ndarray, "rows columns"]
"""Which dot is at each place, or -1."""
_SEEDS = 4  # dots from which a grid is grown
_NEIGHBOURS = 8
_MIN_DOTS = 8
_MAX_SIDE = 200  # dots
# How far a dot may be from its place, as shares of the spacing. The surest dots join first.
_SYMMETRY, _TOLERANCES = 0.15, (0.12, 0.33)
_MIN_FILL, _MIN_BORDER = 0.7, 0.4
# A place is the sum of two neighbours less a third. Completing a parallelogram follows a fold better than a line does.
_STENCILS = np.array(
    [[(a, 0), (0, b), (a, b)] for a in (-1, 1) for b in (-1, 1)]
    + [[(a, b), (a, b), (2 * a, 2 * b)] for a, b in ((0, 1), (0, -1), (1, 0), (-1, 0))]
).swapaxes(0, 1)
_WEIGHTS = np.repeat([1, 0.1], 4)


def find_grid(pixels: Pixels, down: Float[np.ndarray, "2"]) -> Grid | None:
    """The largest grid, from its top left. Its columns run in the direction that is nearest to `down`."""
    if len(pixels) < _MIN_DOTS:
        return None
    tree, best, used, tried = KDTree(pixels), None, np.zeros(len(pixels), bool), 0
    for seed in _seeds(pixels, tree):
        if used[seed[1, 1]]:
            continue
        grid = _grown(seed, pixels, tree)
        used[grid[grid >= 0]], grid = True, _trimmed(_unsheared(grid))
        if grid is not None and (best is None or (grid >= 0).sum() > (best >= 0).sum()):
            best = grid
        if (tried := tried + 1) == _SEEDS or (best is not None and 2 * (best >= 0).sum() > len(pixels)):
            break
    return None if best is None else _upright(best, pixels, down)


def irregularity(grid: Grid, pixels: Pixels) -> float:
    """The mean distance of the dots from where their neighbours put them."""
    placed = _placed(np.pad(grid, 2, constant_values=-1), pixels)
    dots, places, _ = _predicted(placed, np.flatnonzero(np.isfinite(placed)))
    return float(np.abs(placed.ravel()[dots] - places).sum() / max(len(dots), 1))


def _seeds(pixels: Pixels, tree: KDTree) -> list[Grid]:
    """Crosses of five dots, the most regular first."""
    near = np.asarray(tree.query(pixels, min(_NEIGHBOURS + 1, len(pixels)))[1])[:, 1:]
    offsets, every = pixels[near] - pixels[:, None], np.arange(len(pixels))
    lengths = np.linalg.norm(offsets, axis=-1) + 1e-9
    lopsided = np.linalg.norm(offsets[:, :, None] + offsets[:, None], axis=-1) / lengths[..., None]
    opposite, flaws = lopsided.argmin(axis=2), lopsided.min(axis=2)
    first = (flaws < _SYMMETRY).argmax(axis=1)
    cosines = np.abs((offsets * offsets[every, first, None]).sum(axis=-1)) / lengths / lengths[every, first, None]
    crossing = (flaws < _SYMMETRY) & (cosines < 0.75)
    second = crossing.argmax(axis=1)
    crosses = np.full((len(pixels), 3, 3), -1)
    crosses[:, 1, 1], crosses[:, 1, 2], crosses[:, 2, 1] = every, near[every, first], near[every, second]
    crosses[:, 1, 0], crosses[:, 0, 1] = (near[every, opposite[every, arm]] for arm in (first, second))
    order = np.argsort(flaws[every, first] + flaws[every, second] + (first + second) / 20)
    return list(crosses[order[crossing.any(axis=1)[order]]])


def _placed(grid: Grid, pixels: Pixels) -> np.ndarray:
    """As complex numbers, with NaN in the holes."""
    return np.r_[pixels @ [1, 1j], np.nan][grid]


def _grown(seed: Grid, pixels: Pixels, tree: KDTree) -> Grid:
    grid, taken = _cropped(seed), np.zeros(len(pixels), bool)
    taken[grid[grid >= 0]] = True
    while max(grid.shape) < _MAX_SIDE:
        wider = np.full(np.add(grid.shape, 6), -1)
        wider[3:-3, 3:-3] = grid
        holes = np.flatnonzero(wider[2:-2, 2:-2] < 0)
        holes = (np.c_[np.divmod(holes, grid.shape[1] + 2)] + 2) @ [grid.shape[1] + 6, 1]
        holes, wanted, spacings = _predicted(_placed(wider, pixels), holes)
        distances, dots = map(np.asarray, tree.query(np.c_[np.real(wanted), np.imag(wanted)]))
        misses = np.where(taken[dots], np.inf, distances / spacings)
        limit = next((limit for limit in _TOLERANCES if (misses < limit).any()), None)
        if limit is None:
            break
        order = np.argsort(misses)[: (misses < limit).sum() if limit == _TOLERANCES[0] else 1]
        order = order[np.unique(dots[order], return_index=True)[1]]
        wider.flat[holes[order]], taken[dots[order]] = dots[order], True
        grid = _cropped(wider)
    return grid


def _predicted(placed: np.ndarray, holes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The holes that have neighbours enough, as flat indices, with their places and the spacing there."""
    first, second, behind = placed.ravel()[(_STENCILS @ [placed.shape[1], 1])[..., None] + holes]
    guesses, spans = first + second - behind, np.minimum(abs(first - behind), abs(second - behind))
    weights = (known := np.isfinite(guesses)) * _WEIGHTS[:, None]
    kept = (total := weights.sum(axis=0)) > 0
    places, spacings = (
        (weights * np.where(known, each, 0)).sum(axis=0)[kept] / total[kept] for each in (guesses, spans)
    )
    return holes[kept], places, spacings + 1e-9


def _cropped(grid: Grid) -> Grid:
    rows, columns = np.nonzero(grid >= 0)
    return grid[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]


def _unsheared(grid: Grid) -> Grid:
    """In a slanting view a diagonal may have passed for a side. The right numbering has the smallest outline."""
    places = np.argwhere(grid >= 0)
    shears = [[[1, 0], [0, 1]], *([[1, k], [0, 1]] for k in (-1, 1)), *([[1, 0], [k, 1]] for k in (-1, 1))]
    moved = min((places @ shear for shear in shears), key=lambda each: np.prod(np.ptp(each, axis=0) + 1))
    result = np.full(np.ptp(moved, axis=0) + 1, -1)
    result[tuple((moved - moved.min(axis=0)).T)] = grid[grid >= 0]
    return result


def _trimmed(grid: Grid) -> Grid | None:
    """Without border lines that only a stray dot or two began."""
    while min(grid.shape) >= 2:
        fills = [(np.rot90(grid, turns)[0] >= 0).mean() for turns in range(4)]
        if min(fills) >= _MIN_BORDER:
            return grid if (grid >= 0).mean() >= _MIN_FILL and (grid >= 0).sum() >= _MIN_DOTS else None
        grid = np.rot90(np.rot90(grid, turns := int(np.argmin(fills)))[1:], -turns)
    return None


def _upright(grid: Grid, pixels: Pixels, down: Float[np.ndarray, "2"]) -> Grid:
    def direction(grid: Grid, axis: int) -> complex:
        total = np.nansum(np.diff(_placed(grid, pixels), axis=axis))
        return total / (abs(total) + 1e-9)

    # The printed side faces the camera.
    if (direction(grid, 0) / (direction(grid, 1) or 1)).imag < 0:
        grid = grid.T
    turned = (np.rot90(grid, turns) for turns in range(4))
    return max(turned, key=lambda each: (direction(each, 0) * complex(down[0], -down[1])).real)
