"""Find a cloth among unlabelled points by its shape alone, when the filter has no prediction to trust."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsar.cloth.meshes.mesh import SPRING_KINDS
from jaxsar.cloth.model import Cloth, NodeVectors
from jaxsar.core.linalg import cholesky, solve_factorised
from jaxsar.core.numerics import Scalar, full_precision
from jaxsar.tracking.association.assignment import Cloud, Matches, assign, gather, matched, separations

_STRETCH = 0.15  # strain that costs one
_SHORTENING = 0.3  # more, since cloth folds more easily than it stretches
_GATHERING = 1.0  # the same for a garment, which hangs in deep folds all the time
_MAX_SPRING_COST = 4.0
HIDDEN_COST = 2.0
# Each round pairs points within so many spacings, and then bends the template towards them with so much slack.
_ROUNDS = ((3.0, 3.0), (2.0, 1.0), (1.2, 0.3), (0.8, 0.1), (0.6, 0.1))
_BEND_REACH = 2.5


def _short_springs(cloth: Cloth) -> np.ndarray:
    return cloth.mesh.springs[cloth.mesh.kinds != SPRING_KINDS.index("flexion")]


def _lengths(positions: NodeVectors, springs: np.ndarray) -> Float[Array, " springs"]:
    return jnp.linalg.norm(positions[springs[:, 1]] - positions[springs[:, 0]], axis=-1)


def marker_spacing(cloth: Cloth) -> Scalar:
    """The usual distance between neighbours."""
    return cloth._spans(*cloth.mesh.springs[cloth.mesh.kinds == 0].T).mean()


def strain_costs(cloth: Cloth, positions: NodeVectors) -> Float[Array, " springs"]:
    """How far neighbours are from their distance at rest. Past 1 is unlikely, and NaN is for a hidden marker."""
    springs = _short_springs(cloth)
    strain = _lengths(positions, springs) / cloth._spans(*springs.T) - 1
    shortening = _SHORTENING if cloth.garment is None else _GATHERING
    return jnp.minimum(jnp.square(strain / jnp.where(strain > 0, _STRETCH, shortening)), _MAX_SPRING_COST)


def misfit(cloth: Cloth, cloud: Cloud, matches: Matches) -> Scalar:
    return jnp.nansum(strain_costs(cloth, gather(cloud, matches))) + HIDDEN_COST * (~matched(matches)).sum()


@full_precision
def search(cloth: Cloth, expected: NodeVectors, cloud: Cloud) -> Matches:
    """Bend the rest pose and the expected pose onto the points, each as it is and centred, and keep the best fit."""
    spacing, hops = marker_spacing(cloth), cloth.mesh.hops
    reach = max(_BEND_REACH, float(hops.max()) / 3)
    blur = np.exp(-((hops / reach) ** 2))
    blur /= np.linalg.norm(blur, axis=1, keepdims=True)
    bending = jnp.asarray(1 + blur @ blur.T, cloud.dtype)

    def fitted(start: tuple[NodeVectors, Float[Array, "3"]]) -> tuple[Matches, Scalar]:
        template, shift = start

        def one_round(guess: NodeVectors, settings: Array) -> tuple[NodeVectors, Matches]:
            radius, slack = settings
            matches = assign(separations(guess, cloud) - (radius * spacing) ** 2)
            offsets = jnp.nan_to_num(gather(cloud, matches) - template - shift)
            factor = cholesky(bending + jnp.diag(jnp.where(matched(matches), slack, 1e4)))
            return template + shift + bending @ solve_factorised(factor, offsets), matches

        tries = jax.lax.scan(one_round, template + shift, jnp.array(_ROUNDS, cloud.dtype))[1]
        # Of labellings that fit equally well, such as mirror images, the one that moves the cloth least wins.
        moves = jax.vmap(lambda matches: jnp.nansum(jnp.square(gather(cloud, matches) - expected)))(tries)
        costs = jax.vmap(lambda matches: misfit(cloth, cloud, matches))(tries)
        costs += jnp.log1p(moves / spacing**2) / 10
        return tries[costs.argmin()], costs.min()

    templates = jnp.stack([cloth.rest_positions, expected])
    seen = jnp.isfinite(cloud).all(axis=1, keepdims=True)
    centred = jnp.where(seen, cloud, 0).sum(axis=0) / jnp.maximum(seen.sum(), 1) - templates.mean(axis=1)
    tries, costs = jax.lax.map(fitted, (jnp.tile(templates, (2, 1, 1)), jnp.concatenate([0 * centred, centred])))
    return tries[costs.argmin()]
