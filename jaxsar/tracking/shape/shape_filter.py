"""An extended Kalman filter for a sheet's positions and velocities, whose measurements are pixels or depths.

One camera leaves each point free along its ray. That the sheet's links keep their lengths counts as a further
measurement, and gives the depth.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxsar.core.backend import rarely, tuned_jit
from jaxsar.core.linalg import invert
from jaxsar.core.numerics import Scalar, as_floats, choose, dot3, full_precision, norm3, require_count, require_positive
from jaxsar.optics.camera import Camera
from jaxsar.tracking.shape.depth_pictures import DepthPictures
from jaxsar.tracking.shape.evidence import Block, Evidence, Points
from jaxsar.tracking.shape.image_points import ImagePoints, projected
from jaxsar.tracking.shape.sheet import Sheet
from jaxsar.tracking.shape.warp import Warp, strain_modes

Seen = ImagePoints | DepthPictures
State = Float[Array, " state"]  # the positions, and then the weights of the warp
MAX_CAMERAS = 16
# Random pushes: how far each kind reaches, as a share of the sheet's diagonal, and its size beside the others.
_REACHES, _PUSHES = np.array([1.0, 0.25, 0.1, 1e-3]), np.array([1.0, 1.0, 0.5, 0.35])
# Ripples run down a hanging cloth, so a push reaches less far that way.
_DOWNWARD_SCALE = 3.0
_VELOCITY_MEMORY = 0.5  # s
_LEVEL_RATE = 0.15  # share of a frame's surprise that passes into the process noise
_MAX_LEVEL = 100.0  # factor on that noise
# A sheet's strains last, so seeing them again within this many seconds tells less.
_STRAIN_MEMORY = 1 / 60
_SLACK = 2.0  # deviations from which a link that is too short counts less
_TAUT = 3.0  # likewise for one that is too long
_FAIR_PART = 0.3  # of the points, with fewer of which a camera counts as blind
_WHOLE = 0.85  # likewise, for a view to tell of the warp; a sharp fold hides points, and would pass for warp
_STEREO_SECONDS = 0.1  # for which a blind camera still counts towards stereo
_MAX_STRETCH = 0.05  # by which the sheet's learnt size may differ from the given one
# The seconds in which two cameras learn the sheet's size, and one its proportions.
_SIZE_MEMORY, _ASPECT_MEMORY = 0.05, 0.25
_START_ROUNDS, _START_SPEED = 12, 0.5


class ShapeBelief(NamedTuple):
    """What a `ShapeFilter` knows of a sheet: the positions and velocities of its nodes, and their covariances.

    The coordinate comes first in these arrays, so `positions.T` has a row for each node. A covariance lists the x of
    all nodes, then their y, and then their z.
    """

    positions: Points
    """The positions of the nodes in the cameras' world, in metres, with the shape `(3, nodes)`."""
    velocities: Points
    """The velocities of the nodes in m/s, with the shape `(3, nodes)`."""
    of_positions: Block
    """The covariance of the positions in m², with the shape `(3 * nodes, 3 * nodes)`."""
    of_both: Block
    """The covariance of the velocities (its rows) with the positions (its columns), in m²/s, of the same shape."""
    of_velocities: Block
    """The covariance of the velocities in m²/s², of the same shape."""
    level: Float[Array, ""]
    """A factor from 1 to 100 on the process noise, which rises while the motion surprises the filter."""
    stretch: Float[Array, "3"]
    """The shares by which the links have proved longer than the sheet says: across, down and diagonally."""
    blind_for: Float[Array, " cameras"]
    """The seconds since each camera last saw more than 30 % of the points."""
    warp: Any = None
    """What the filter has learnt of its template's warp, in a form of its own."""


class ShapeFit(NamedTuple):
    """How well an updated belief agrees with the pixels and with the sheet."""

    misses: Float[Array, "cameras points"]
    """The distance in pixels from each measured point to the belief's, or NaN for a point that was not seen.

    For `DepthPictures` it is in metres, at samples of the surface and then of its outline.
    """
    strains: Float[Array, " links"]
    """The share by which each link is longer than on the flat sheet."""


class ShapeFilter(eqx.Module):
    """An extended Kalman filter that finds a sheet's 3-D shape from the pixels of its points, or from depth.

    The sides and diagonals of the sheet's cells, called links, keep their lengths. That gives even a single camera the
    depth. Call `start` once, and then `predict` and `update` for each picture. The methods are pure, and work under
    `jit`, `vmap` and `grad`.
    """

    sheet: Sheet = eqx.field(static=True)
    """The grid and the size of the cloth."""
    cameras: tuple[Camera, ...] = eqx.field(converter=tuple)
    """From 1 to 16 calibrated cameras, all placed in the same world."""
    pixel_noise: Scalar = eqx.field(converter=as_floats, default=0.15)
    """The standard deviation of a measured coordinate, in pixels."""
    strain: Float[Array, "3"] = eqx.field(converter=as_floats, default=(0.0012, 0.0025, 0.004))
    """The standard deviations of a straight link's length, as shares of it: across, down and along a diagonal."""
    bend: Scalar = eqx.field(converter=as_floats, default=0.12)
    """The standard deviation of the turn from one link to the next, in radians."""
    agility: Scalar = eqx.field(converter=as_floats, default=0.3)
    """How much random pushes change the velocity within a second, in diagonals of the sheet a second."""
    rounds: int = eqx.field(static=True, default=1)
    """How many times an update linearises the measurements. More rounds suit large moves between pictures."""
    depth_noise: Scalar = eqx.field(converter=as_floats, default=0.001)
    """The standard deviation of a depth reading at 1 m, in metres. It grows with the square of the distance."""
    warp: float = eqx.field(static=True, default=0.0)
    """The strain, as a share, by which a print's template may differ from the flat cloth. The filter learns it."""

    def __check_init__(self) -> None:
        require_count("the number of cameras", len(self.cameras), MAX_CAMERAS)
        require_count("rounds", self.rounds, 100)
        for name in ("pixel_noise", "depth_noise", "strain", "bend", "agility"):
            require_positive(name, getattr(self, name))

    @tuned_jit
    @full_precision
    def start(self, guess: Float[Array | np.ndarray, "nodes 3"], seen: Seen) -> tuple[ShapeBelief, ShapeFit]:
        """Find the shape that explains one moment's pixels, and begin a belief there, at rest.

        Args:
            guess: The positions of the nodes from which the search starts, in metres.
            seen: The `ImagePoints` or the `DepthPictures` of that moment.

        Returns:
            The first belief, and a `ShapeFit` with its `misses` in pixels and the `strains` of its links.
        """
        positions, pushes = as_floats(guess).T, self._pushes()
        stretch, size = jnp.zeros(3, positions.dtype), positions.size

        def refined(carry: tuple[Array, Warp, Array], leniency: Array) -> tuple[tuple[Array, Warp, Array], None]:
            state, warp, _ = carry
            state, covariance = self._alone(state, warp, *self._linearised(state, stretch, seen, 1.0, leniency))
            resized = warp.resized(state[size:], covariance[size:, size:])
            return (state, choose(leniency > 1, warp, resized), covariance), None

        warp = self._unknown_warp(positions)
        state = jnp.r_[positions.ravel(), warp.pull]
        leniencies = as_floats(np.r_[np.geomspace(100, 0.5, _START_ROUNDS).clip(1), np.ones(8 if self.warp else 1)])
        state, warp, covariance = jax.lax.scan(refined, (state, warp, jnp.diag(state)), leniencies)[0]
        positions = state[:size].reshape(3, -1)
        belief = ShapeBelief(
            positions=positions,
            velocities=0 * positions,
            of_positions=covariance[:size, :size],
            of_both=0 * pushes,
            of_velocities=_START_SPEED**2 * pushes,
            level=as_floats(1),
            stretch=stretch,
            blind_for=jnp.ones(len(self.cameras), positions.dtype),
            warp=warp,
        )
        return belief, self._fit(positions, seen)

    @tuned_jit
    def predict(self, belief: ShapeBelief, dt: Scalar) -> ShapeBelief:
        """Carry a belief forward in time.

        Args:
            belief: The belief from `start` or from the last `update`.
            dt: The time to advance by, in seconds.
        """
        noise = belief.level * self.agility**2 * dt * self._pushes()
        kept, both, speeds = jnp.exp(-dt / _VELOCITY_MEMORY), belief.of_both, belief.of_velocities
        return belief._replace(
            positions=belief.positions + dt * belief.velocities,
            velocities=kept * belief.velocities,
            of_positions=belief.of_positions + dt * (both + both.T) + dt**2 * (speeds + noise / 3),
            of_both=kept * (both + dt * speeds) + dt / 2 * noise,
            of_velocities=kept**2 * speeds + noise,
        )

    @tuned_jit
    @full_precision
    def expected(
        self, belief: ShapeBelief
    ) -> tuple[Float[Array, "cameras nodes 2"], Float[Array, "cameras nodes 2 nodes 2"]]:
        """Work out where each camera should see the nodes.

        Args:
            belief: The belief, usually from `predict`.

        Returns:
            The pixels of the nodes, and their joint covariance within each camera, in pixels squared.
        """
        count = self.sheet.node_count
        pixels, slopes = projected(self.cameras, belief.positions)
        blocks = belief.of_positions.reshape(3, count, 3, count)
        half = sum(slopes[:, :, axis, :, None, None] * blocks[axis] for axis in range(3))
        whole = sum(jnp.asarray(half)[:, :, :, None, axis] * slopes[:, None, None, :, axis] for axis in range(3))
        return pixels.mT, jnp.asarray(whole).transpose(0, 2, 1, 4, 3)

    @tuned_jit
    @full_precision
    def update(self, belief: ShapeBelief, seen: Seen, dt: Scalar) -> tuple[ShapeBelief, ShapeFit]:
        """Correct a predicted belief by one moment's pixels.

        Args:
            belief: The belief that `predict` has carried to this moment.
            seen: The `ImagePoints` or the `DepthPictures` of this moment.
            dt: The seconds since the last update.

        Returns:
            The corrected belief, and a `ShapeFit` with its `misses` in pixels and the `strains` of its links.
        """
        belief = belief._replace(warp=belief.warp or self._unknown_warp(belief.positions))
        prior, share = _padded(belief.of_positions), jnp.minimum(dt / _STRAIN_MEMORY, 1)
        shown = jnp.isfinite(self._fit(belief.positions, seen).misses).mean(axis=1)
        blind_for = jnp.where(shown > _FAIR_PART, 0, belief.blind_for + dt)
        # With no marks on the cloth, a fold cannot be told from a shorter link.
        is_marked = isinstance(seen, ImagePoints)
        precision, stereo = invert(prior), is_marked & ((blind_for < _STEREO_SECONDS).sum() > 1)
        warp, size, expected = belief.warp, len(prior), self._state(belief)
        known = block_diag(precision, warp.prior)

        def refined(carry: tuple[Array, Array], leniency: Array) -> tuple[tuple[Array, Array], None]:
            information, pull = self._linearised(expected + carry[0], belief.stretch, seen, share, leniency, stereo)
            covariance = invert(_padded(known + information))
            return (carry[0] + covariance @ (pull - known @ carry[0]), covariance), None

        # The first round trusts every pixel, since a miss there is mostly the prediction's.
        leniencies = as_floats(np.r_[np.inf, np.geomspace(30, 1, self.rounds)[1:]])
        change, joint = jax.lax.scan(refined, (0 * expected, known), leniencies)[0]
        state, move, posterior = expected + change, change[:size], joint[:size, :size]
        # Nothing measures the velocities, so they follow the positions by their regression on them.
        gain = belief.of_both @ precision
        both = gain @ posterior
        speeds = belief.of_velocities - (belief.of_both - both) @ gain.T
        surprise = move @ precision @ move / jnp.maximum(len(prior) - (precision * posterior).sum(), 1)
        positions = belief.positions + move.reshape(3, -1)
        after = ShapeBelief(
            positions=positions,
            velocities=belief.velocities + (gain @ move).reshape(3, -1),
            of_positions=posterior,
            of_both=both,
            of_velocities=_padded((speeds + speeds.T) / 2),
            level=(belief.level * (1 + _LEVEL_RATE * (jnp.minimum(surprise, 20) - 1))).clip(1, _MAX_LEVEL),
            stretch=self._restretched(state, belief.stretch, stereo, dt) if is_marked else belief.stretch,
            blind_for=blind_for,
            warp=self._rewarped(state, belief, seen, stereo, shown.max() > _WHOLE) if self.warp else warp,
        )
        return after, self._fit(after.positions, seen)

    @tuned_jit
    @full_precision
    def covariances(self, belief: ShapeBelief, seen: Seen) -> Float[Array, "nodes 3 3"]:
        """Work out how well one moment's pictures tell each node's position, in m².

        Use this for a part that is hidden. The belief's own covariance is too small there, because it counts the
        sheet's stiffness again in each frame.

        Args:
            belief: The belief from `start` or `update`.
            seen: The `ImagePoints` or the `DepthPictures` that it was given.
        """
        belief = belief._replace(warp=belief.warp or self._unknown_warp(belief.positions))
        state, count = self._state(belief), self.sheet.node_count
        joint = self._alone(state, belief.warp, *self._linearised(state, belief.stretch, seen, 1, 1))[1]
        return jnp.diagonal(joint[: 3 * count, : 3 * count].reshape(3, count, 3, count), 0, 1, 3).transpose(2, 0, 1)

    def _unknown_warp(self, positions: Points) -> Warp:
        return Warp.unknown(self._modes.shape[1], 0 * self._chords(positions))

    def _state(self, belief: ShapeBelief) -> State:
        warp = belief.warp
        return jnp.r_[belief.positions.ravel(), invert(warp.prior) @ warp.pull if self.warp else warp.pull]

    @property
    def _modes(self) -> Float[Array, "links modes"]:
        return as_floats(self.warp * strain_modes(self.sheet) if self.warp else self.sheet.links.slopes[:, :0])

    def _chords(self, positions: Points) -> Float[Array, "3 links"]:
        return positions @ as_floats(self.sheet.links.slopes).T

    def _alone(self, state: State, warp: Warp, information: Array, pull: State) -> tuple[State, Array]:
        """A step towards what one moment's pictures say, with no knowledge of the motion, and its covariance."""
        size = 3 * self.sheet.node_count
        damping = jnp.eye(size, dtype=state.dtype) / self.sheet.spacing**2
        covariance = invert(_padded(information) + block_diag(damping, warp.prior))
        return state + covariance @ pull.at[size:].add(warp.pull - warp.prior @ state[size:]), covariance

    def _rewarped(self, state: State, belief: ShapeBelief, seen: Seen, stereo: Array, is_whole: Array) -> Warp:
        warp, size = belief.warp, belief.positions.size
        view = self._chords(state[:size].reshape(3, -1))

        def learnt() -> Warp:
            found, covariance = self._alone(state, warp, *self._linearised(state, belief.stretch, seen, 1, 1, stereo))
            weights = found[size:], covariance[size:, size:]
            return warp.with_view(view, *weights).resized(*weights)

        return rarely(is_whole & warp.is_new(view), learnt, warp)

    def _pushes(self) -> Block:
        flat = self.sheet.flat * [1, _DOWNWARD_SCALE, 1] / (diagonal := np.hypot(*self.sheet.size))
        squares = np.square(flat[:, None] - flat).sum(axis=-1)[..., None]
        return as_floats(np.kron(np.eye(3), diagonal**2 * np.exp(-squares / (2 * _REACHES**2)) @ _PUSHES**2))

    def _evidence(self, seen: Seen, positions: Points, leniency: Scalar) -> Evidence:
        noise = self.pixel_noise if isinstance(seen, ImagePoints) else self.depth_noise
        return seen._evidence(self.sheet, self.cameras, noise, positions, leniency)

    def _linearised(
        self, state: State, stretch: Array, seen: Seen, share: Scalar, leniency: Scalar, stereo: Array | bool = False
    ) -> tuple[Float[Array, "state state"], State]:
        """The normal equations of the pictures, the links' lengths and the bends. Wild misses are given less weight."""
        positions = state[: 3 * (count := self.sheet.node_count)].reshape(3, -1)
        information, pull, _ = self._evidence(seen, positions, leniency)
        links, (directions, strains, firmness) = self.sheet.links, self._strains(state, stretch)
        stretching = (directions[:, None] * as_floats(links.slopes).T).reshape(3 * count, -1)
        stretching = jnp.r_[stretching, -self._modes.T]
        # Two cameras give the size, so the links then speak only of the shape.
        common = stereo * firmness / firmness.sum()
        stretching, strains = stretching - (stretching @ common)[:, None], strains - strains @ common
        firmness *= share
        bending = share / self.bend**2 * as_floats(np.kron(np.eye(3), links.bends.T @ links.bends))
        centred, rest = positions - positions.mean(axis=1, keepdims=True), (0, len(state) - 3 * count)
        return (
            jnp.pad(information + bending, rest) + (stretching * firmness) @ stretching.T,
            jnp.pad(pull - bending @ centred.ravel(), rest) - stretching @ (firmness * strains),
        )

    def _strains(self, state: State, stretch: Array) -> tuple[Float[Array, "3 links"], Array, Array]:
        """Each link's direction, its strain, and the weight of that."""
        links, (positions, weights) = self.sheet.links, jnp.split(state, [3 * self.sheet.node_count])
        chords, kinds = self._chords(positions.reshape(3, -1)), np.minimum(links.kinds, 2)
        directions = chords / (lengths := norm3(chords))
        # An arc that turns by an angle has a chord that is shorter by a 24th of the angle's square.
        sag = sum(dot3(turn, turn) for turn in (directions - directions[:, each] for each in links.in_line)) / 48
        strains, deviations = lengths - 1 - stretch[kinds] - self._modes @ weights + sag, self.strain[kinds] + sag
        scales = jnp.hypot(deviations, strains / jnp.where(strains < 0, _SLACK, _TAUT))
        return directions, strains, 1 / (deviations * scales)

    def _restretched(self, state: State, stretch: Array, stereo: Array, dt: Scalar) -> Float[Array, "3"]:
        """Two cameras measure the cloth better than a tape does. One can tell only its proportions."""
        _, strains, firmness = self._strains(state, stretch)
        weights = firmness * (np.minimum(self.sheet.links.kinds, 2) == np.arange(3)[:, None])
        means = weights @ strains / weights.sum(axis=1)
        share = -jnp.expm1(-dt / jnp.where(stereo, _SIZE_MEMORY, _ASPECT_MEMORY))
        return (stretch + share * (means - ~stereo * means.mean())).clip(-_MAX_STRETCH, _MAX_STRETCH)

    def _fit(self, positions: Points, seen: Seen) -> ShapeFit:
        misses = self._evidence(seen, jax.lax.stop_gradient(positions), 1.0).misses
        return ShapeFit(misses, norm3(self._chords(positions)) - 1)


def _padded(matrix: Block) -> Block:
    """Rounding cannot then make it indefinite."""
    return matrix * (1 + 30 * jnp.finfo(matrix.dtype).eps * jnp.eye(len(matrix), dtype=matrix.dtype))
