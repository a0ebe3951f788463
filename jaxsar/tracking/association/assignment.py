"""Give points to markers one to one at the least total cost, while some of each may be left over."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int
from optax.assignment import hungarian_algorithm

from jaxsar.core.backend import rarely

UNMATCHED = -1
# The Hungarian method takes a time that grows with the cube.
_MAX_OPTIMAL = 400
Matches = Int[Array, " markers"]
"""For each marker the index of its point, or `UNMATCHED`."""
Cloud = Float[Array, "points 3"]
"""Points in any order. Rows of NaN fill it up to a fixed size, which is at least the number of markers."""


def assign(costs: Float[Array, "markers points"]) -> Matches:
    """Leaving a marker out costs nothing, so only pairs with a negative cost are made. NaN forbids a pair."""
    costs, markers = jnp.where(costs < 0, costs, 0), jnp.arange(len(costs))
    if len(costs) > _MAX_OPTIMAL:
        candidates = jnp.broadcast_to(jnp.arange(costs.shape[1], dtype=jnp.int32)[:, None], costs.T.shape)
        return assign_greedily(costs.T, candidates, costs.shape[1], rounds=6)
    favourites = costs.argmin(axis=1).astype(jnp.int32)
    contested = (taken(jnp.where(costs.min(axis=1) < 0, favourites, UNMATCHED), costs.shape[1]) > 1).any()

    def optimal() -> Matches:
        rows, columns = hungarian_algorithm(costs)
        return favourites.at[rows].set(columns.astype(jnp.int32))

    # In most frames no two markers want the same point, and then each can have its favourite.
    choices = rarely(contested, optimal, favourites)
    return jnp.where(costs[markers, choices] < 0, choices, UNMATCHED)


def assign_greedily(
    costs: Float[Array, "candidates markers"],
    candidates: Int[Array, "candidates markers"],
    points: int,
    rounds: int = 2,
) -> Matches:
    """In each round the markers that are left ask for their best free point, and the one that fits it best gets it."""
    markers = jnp.arange(costs.shape[1], dtype=jnp.int32)

    def one_round(_: int, matches: Matches) -> Matches:
        offers = jnp.where((costs < 0) & (taken(matches, points) == 0)[candidates] & ~matched(matches), costs, 0)
        best, wanted = offers.min(axis=0), candidates[offers.argmin(axis=0), markers]
        winning = (best < 0) & (best <= jnp.zeros(points, best.dtype).at[wanted].min(best)[wanted])
        winners = jnp.full(points, UNMATCHED, jnp.int32).at[wanted].max(jnp.where(winning, markers, UNMATCHED))
        return jnp.where(winners[wanted] == markers, wanted, matches)

    return jax.lax.fori_loop(0, rounds, one_round, jnp.full_like(markers, UNMATCHED))


def taken(matches: Matches, points: int) -> Int[Array, " points"]:
    """How many markers have each point."""
    return jnp.zeros(points, jnp.int32).at[matches].add(matched(matches).astype(jnp.int32))


def matched(matches: Matches) -> Bool[Array, " markers"]:
    return matches != UNMATCHED


def gather(cloud: Cloud, matches: Matches) -> Float[Array, "markers 3"]:
    """Each marker's point, or NaN."""
    return jnp.where(matched(matches)[:, None], cloud[matches], jnp.nan)


def separations(markers: Float[Array, "markers 3"], cloud: Cloud) -> Float[Array, "markers points"]:
    """Squared distances."""
    return jnp.square(cloud.T[:, None] - markers.T[..., None]).sum(axis=0)
