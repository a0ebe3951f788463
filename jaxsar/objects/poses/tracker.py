"""Follow a rigid object from the pixels of its known points."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SE3, SO3
from jaxtyping import Array, Bool, Float, Int

from jaxsar.core.backend import tuned_jit
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import (
    Scalar,
    as_floats,
    as_floats_or_none,
    choose,
    full_precision,
    is_traced,
    require_positive,
    require_shape,
)
from jaxsar.core.origins import warn_if_far
from jaxsar.filters.gaussian import Gaussian, Vector
from jaxsar.filters.kalman import Kalman
from jaxsar.filters.mixtures import Weights, interacted, merged
from jaxsar.filters.status import Status
from jaxsar.objects.poses.model import STATES, PoseModel, PoseMotion, Sighting, pose_of
from jaxsar.objects.poses.shutter import Readout, Shutter
from jaxsar.optics.camera import Camera
from jaxsar.optics.pnp import MIN_POINTS, Pixels, Points, PoseFits, flat_normal, solve_pnp

MAX_BLIND_SECONDS = 0.5
_ITERATIONS = 2  # of the update's linearisation
_MAX_DOUBTED_FRAMES = 2  # before the pose is solved afresh
_WILD = 9  # a sample of the noise is clipped at this multiple of its variance
_NOISE_MEMORY = 60  # frames
_FRAMES_OF_ANY_NOISE = 5  # before samples of the noise are clipped
# Log odds: those that turn a flat object over, and those for one that faces the camera when nothing else tells.
_FLIP_ODDS, _FACING_ODDS = 12.0, 5.0
_DISTINCT_ANGLE = 0.2
_LONGEST_READOUT = 0.2  # s


class PoseEstimate(NamedTuple):
    """What a pose tracker says of one frame or, from `scan`, of all frames stacked along a first axis.

    The poses are `jaxlie.SE3` transforms in metres, which take the object's axes to the camera's own.
    """

    pose: SE3
    """The pose at the time of the frame."""
    forecast: SE3
    """The pose that is expected one `horizon` after the frame."""
    covariance: Float[Array, "*frames 6 6"]
    """The covariance of `pose`: first of its position in metres, and then of its rotation in radians."""
    status: Int[Array, "*frames"]
    """The value of a `Status`. While it is `WAITING`, the poses mean nothing."""


class RigidTracker(eqx.Module):
    """What the pose trackers share. They are pure, so `jax.vmap` follows several objects at once."""

    camera: Camera
    """The calibrated camera that sees the object."""
    points: Points = eqx.field(converter=as_floats)
    """Four or more points of the object on its own axes, in metres, with the shape `(points, 3)`."""
    horizon: Scalar = eqx.field(converter=as_floats, default=0.0, kw_only=True)
    """How far past each frame to forecast the pose, in seconds."""

    def __check_init__(self) -> None:
        require_shape("an object's points", self.points, len(self.points), 3)
        require_positive("the horizon", self.horizon, or_zero=True)
        warn_if_far(self.points, "Give the object's points about an origin on the object")
        if not is_traced(self.points):
            spreads = np.linalg.svd(np.asarray(self.points - self.points.mean(axis=0)), compute_uv=False)
            if len(self.points) < MIN_POINTS or not spreads[1] > 1e-3 * spreads[0]:
                raise InputError(f"an object needs {MIN_POINTS} points or more, and not all on one line")

    @abc.abstractmethod
    def init(self) -> Any:
        """Make the state before the first frame."""

    @abc.abstractmethod
    def advance(self, state: Any, pixels: Pixels, dt: Scalar) -> tuple[Any, PoseEstimate]:
        """Do the work of `step`, without checking the arguments or compiling."""

    @abc.abstractmethod
    def forecast(self, state: Any, horizon: Scalar) -> SE3:
        """Extrapolate the pose to `horizon` seconds after the last frame."""

    @tuned_jit
    def step(self, state: Any, pixels: Any, dt: Any) -> tuple[Any, PoseEstimate]:
        """Take in one frame, and estimate the object's pose.

        Args:
            state: The state from `init` or from the step before.
            pixels: The x and y of the object's points in the picture, with the shape `(points, 2)`. NaN marks a point
                that was not seen.
            dt: The seconds since the frame before.

        Returns:
            The new state, and the estimate for this frame.
        """
        require_shape("a frame's pixels", pixels := as_floats(pixels), len(self.points), 2)
        return self.advance(state, pixels, as_floats(dt))

    @tuned_jit
    def scan(self, state: Any, pixels: Any, dt: Any) -> tuple[Any, PoseEstimate]:
        """Run `step` over many frames in one compiled loop.

        Args:
            state: The state before the first of these frames.
            pixels: The x and y of the object's points in each picture, with the shape `(frames, points, 2)`. NaN marks
                a point that was not seen.
            dt: The seconds since the frame before, as one number or with the shape `(frames,)`.

        Returns:
            The state after the last frame, and the estimates of all frames stacked along a first axis.
        """
        require_shape("the frames' pixels", pixels := as_floats(pixels), len(pixels), len(self.points), 2)
        frames = pixels, jnp.broadcast_to(as_floats(dt), len(pixels))
        return jax.lax.scan(lambda state, frame: self.advance(state, *frame), state, frames)


class PoseState(NamedTuple):
    beliefs: Gaussian
    """One for each mode of motion."""
    weights: Weights
    reference: SO3
    pixel_variance: Float[Array, ""]
    fits: Float[Array, ""]
    """How many frames that variance rests on."""
    flip_odds: Float[Array, ""]
    doubted_frames: Float[Array, ""]
    blind_for: Float[Array, ""]
    shutter: Shutter


class PoseTracker(RigidTracker):
    """Follows the position and orientation of a rigid object from the pixels of its known points.

    It runs an iterated Kalman filter for each mode of `motion`, and lets the filters interact. No orientation is
    singular. It needs no first guess, since it starts from the pose that best explains a single frame (PnP). It
    restarts in the same way after two rejected frames, or after 0.5 s without seeing the object. It is pure, so
    `jax.vmap` follows several objects at once.
    """

    motion: PoseMotion = eqx.field(default_factory=PoseMotion.mixed)
    """The ways in which the object may move, which are `PoseMotion.mixed()` unless given."""
    pixel_noise: Scalar = eqx.field(converter=as_floats, default=0.05, kw_only=True)
    """The least standard deviation of a coordinate, in pixels. Any more is learnt from the reprojection errors."""
    gate: Scalar = eqx.field(converter=as_floats, default=5.0, kw_only=True)
    """A frame is rejected if its RMS innovation is over this many standard deviations for every mode."""
    readout: Scalar | None = eqx.field(converter=as_floats_or_none, default=None, kw_only=True)
    """The seconds that a rolling shutter takes from the top row to the bottom. A frame's time is the middle row's.

    Unless it is given, it is learnt while the object moves, and its doubt is part of each estimate's `covariance`.
    """

    def __check_init__(self) -> None:
        require_positive("the pixel noise", self.pixel_noise)
        require_positive("the gate", self.gate)
        if self.readout is not None:
            require_positive("the readout", self.readout, or_zero=True)
            if not is_traced(self.readout) and np.any(self.readout > _LONGEST_READOUT):
                raise InputError(f"the readout is in seconds, such as 0.025, but is {float(self.readout):g}")

    def init(self) -> PoseState:
        """Make the state before the first frame, in which the tracker waits to see the object."""
        zero, count = jnp.zeros(()), len(self.motion.walks)
        beliefs = self._fresh(as_floats([0, 0, 1]))
        return PoseState(
            beliefs,
            jnp.full(count, 1 / count + zero),
            SO3.identity(),
            zero,
            zero,
            zero,
            zero,
            zero + jnp.inf,
            Shutter.blank(),
        )

    @full_precision
    def forecast(self, state: PoseState, horizon: Scalar) -> SE3:
        """Extrapolate the pose by its velocity and its acceleration.

        Args:
            state: The state after the last frame.
            horizon: How far past that frame to look, in seconds.
        """
        return pose_of(merged(state.beliefs, state.weights).mean, state.reference, horizon)

    @full_precision
    def advance(self, state: PoseState, pixels: Pixels, dt: Scalar) -> tuple[PoseState, PoseEstimate]:
        """Do the work of `step`, without checking the arguments or compiling.

        Args:
            state: The state after the frame before.
            pixels: The pixels of the object's points, with the shape `(points, 2)`. NaN marks an unseen point.
            dt: The seconds since the frame before.
        """
        blind_for = state.blind_for + jnp.where(dt >= 0, dt, jnp.inf)
        stale = ~(blind_for <= MAX_BLIND_SECONDS)
        beliefs, weights, reference = self._predicted(state, jnp.where(stale, 0, dt))
        seen = jnp.isfinite(pixels).all(axis=-1)
        places = jnp.where(seen[:, None], pixels / as_floats(self.camera.size) - 0.5, 0)
        readout, _ = self._readout(state.shutter)
        lags = places @ readout
        rolled, still = jax.vmap(
            lambda lags: Sighting(self.camera, self.points, reference, lags)(weights @ beliefs.mean)
        )(jnp.stack([lags, 0 * lags]))
        skew = jnp.where(stale, 0, jnp.nan_to_num(rolled - still)).reshape(-1, 2)
        fits = solve_pnp(self.camera, self.points, pixels - skew)
        solved = jnp.isfinite(fits.squares.min())
        variance, count = self._learnt_noise(state, fits.squares.min() / jnp.maximum(2 * seen.sum() - 6, 1), solved)
        noise = jnp.maximum(variance, self.pixel_noise**2)

        costs, flip_odds = self._weigh(fits, reference, noise, state.flip_odds, stale)
        failed = (state.doubted_frames >= _MAX_DOUBTED_FRAMES) | (flip_odds > _FLIP_ODDS)
        restart = solved & (stale | failed | ~jnp.isfinite(beliefs.mean).all())
        best = jax.tree.map(lambda values: values[jnp.argmin(costs)], fits.camera_from_object)
        fresh = self._fresh(best.translation()), jnp.full_like(weights, 1 / len(weights)), best.rotation()
        beliefs, weights, reference = choose(restart, fresh, (beliefs, weights, reference))

        sighting = Sighting(self.camera, self.points, reference, lags)
        updated, squares, likelihoods = self._updated(beliefs, weights, sighting, pixels.ravel(), noise)
        plausible = restart | (squares.min() <= 2 * seen.sum() * self.gate**2)
        used = plausible & seen.any() & (restart | ~stale)
        beliefs, weights = choose(used, (updated, jax.nn.softmax(jnp.log(weights) + likelihoods)), (beliefs, weights))

        doubted = jnp.where(used, 0, state.doubted_frames + seen.any())
        # Fewer points than a pose needs cannot keep it for long.
        blind_for = jnp.where(used & (seen.sum() >= 3), 0, blind_for)
        flip_odds = jnp.where(restart, 0, flip_odds)
        belief, shutter, response = merged(beliefs, weights), state.shutter, jnp.zeros((6, 2))
        if self.readout is None:
            unexplained, response = self._skew(belief.mean, reference, pixels, places, readout)
            freedom = jnp.maximum(2 * seen.sum() - 6, 0)
            # A wild corner counts no more than a usual one.
            weight = jnp.minimum(_WILD * noise * freedom / (fits.squares.min() + 1e-12), 1)
            learnt = shutter.after(unexplained, freedom, weight)
            shutter = choose(used & solved & ~restart & jnp.isfinite(learnt.products).all(), learnt, shutter)
        later, doubt = self._readout(shutter)
        # The filters were sure of a pose that was bent by the readout before.
        shift = jnp.pad(response @ (later - readout), (0, STATES - 6))
        beliefs = beliefs._replace(covariance=beliefs.covariance + jnp.outer(shift, shift))
        state = PoseState(beliefs, weights, reference, variance, count, flip_odds, doubted, blind_for, shutter)
        status = jnp.select(
            [restart & stale, restart, stale, ~used],
            [Status.STARTED, Status.DIVERGED, Status.WAITING, Status.COASTING],
            Status.TRACKING,
        )
        poses = (pose_of(belief.mean, reference, ahead) for ahead in (0.0, self.horizon))
        covariance = belief.covariance[:6, :6] + response @ doubt @ response.T + jnp.outer(shift[:6], shift[:6])
        return state, PoseEstimate(next(poses), next(poses), covariance, status.astype(jnp.int8))

    def _readout(self, shutter: Shutter) -> tuple[Readout, Float[Array, "2 2"]]:
        if self.readout is None:
            return shutter.readout(self.pixel_noise**2)
        return self.readout * as_floats([0, 1]), jnp.zeros((2, 2))

    def _skew(
        self, mean: Vector, reference: SO3, pixels: Pixels, places: Pixels, readout: Readout
    ) -> tuple[Float[Array, "coordinates 3"], Float[Array, "6 2"]]:
        """What `Shutter.after` takes, and how the pose that fits the pixels moves with the readout."""

        def errors(change: Float[Array, "8"]) -> tuple[Array, Array]:
            sighting = Sighting(self.camera, self.points, reference, places @ (readout + change[6:]))
            found = sighting(mean.at[:6].add(change[:6])) - jnp.nan_to_num(pixels).ravel()
            return (found * jnp.isfinite(pixels).ravel(),) * 2  # pyright: ignore[reportReturnType]

        slopes, now = jax.jacfwd(errors, has_aux=True)(jnp.zeros(8))
        wanted = jnp.column_stack([slopes[:, 6:], slopes[:, 6:] @ readout - now])
        basis, scales = jnp.linalg.qr(slopes[:, :6])
        response = -jax.scipy.linalg.solve_triangular(scales, basis.T @ slopes[:, 6:])
        is_sound = jnp.isfinite(response).all() & (jnp.isfinite(pixels).all(axis=1).sum() >= MIN_POINTS)
        return wanted - basis @ (basis.T @ wanted), jnp.where(is_sound, response, 0)

    def _fresh(self, position: Float[Array, "3"]) -> Gaussian:
        """Vague about the pose and its velocity, on the scale of the distance."""
        distance, count = jnp.linalg.norm(position), len(self.motion.walks)
        deviations = jnp.array([0.1 * distance, 0.5, distance, 1.0, 0.2 * distance, 0.1])
        belief = Gaussian(jnp.pad(position, (0, STATES - 3)), jnp.diag(jnp.repeat(deviations, 3) ** 2))
        return jax.tree.map(lambda values: jnp.broadcast_to(values, (count, *values.shape)), belief)

    def _predicted(self, state: PoseState, dt: Scalar) -> tuple[Gaussian, Weights, SO3]:
        """The reference then turns to the mean, which leaves the states' own rotations small."""
        beliefs, weights = interacted(state.beliefs, state.weights, 1e-9 - jnp.expm1(-self.motion.switch_rate * dt))
        unseen = jnp.zeros(0), jnp.zeros((0, STATES)), 1.0
        beliefs = jax.vmap(lambda walks, belief: Kalman().predict(PoseModel(walks, *unseen), belief, dt))(
            self.motion.walks, beliefs
        )
        turn = weights @ beliefs.mean[:, 3:6]
        recentred = beliefs._replace(mean=beliefs.mean.at[:, 3:6].add(-turn))
        return recentred, weights, (SO3.exp(turn) @ state.reference).normalize()

    def _learnt_noise(self, state: PoseState, sample: Scalar, solved: Bool[Array, ""]) -> tuple[Array, Array]:
        """A running mean of what no pose explains, which one wild frame hardly moves."""
        limit = _WILD * jnp.maximum(state.pixel_variance, self.pixel_noise**2)
        sample = jnp.where(state.fits < _FRAMES_OF_ANY_NOISE, sample, jnp.minimum(sample, limit))
        count = jnp.minimum(state.fits + solved, _NOISE_MEMORY)
        change = jnp.where(solved, sample - state.pixel_variance, 0) / jnp.maximum(count, 1)
        return state.pixel_variance + change, count

    def _weigh(
        self, fits: PoseFits, predicted: SO3, noise: Scalar, odds: Scalar, stale: Bool[Array, ""]
    ) -> tuple[Float[Array, "3"], Array]:
        """Each fit's cost as a start, and the odds so far that the prediction follows the wrong one of two poses."""
        rotations, costs = fits.camera_from_object.rotation(), fits.squares / (2 * noise)
        near = jnp.argmax(jnp.nan_to_num(jnp.abs(rotations.wxyz @ predicted.wxyz)))
        other = jnp.abs(rotations.wxyz @ rotations.wxyz[near]) < np.cos(_DISTINCT_ANGLE / 2).item()
        evidence = costs[near] - jnp.where(other, costs, jnp.inf).min()
        evidence = jnp.where(jnp.isfinite(evidence), jnp.clip(evidence, -_FLIP_ODDS, _FLIP_ODDS / 3), -0.1)
        odds = jnp.where(stale, 0, jnp.maximum(odds + evidence, 0))
        normal = flat_normal(self.points - self.points.mean(axis=0))
        away = jnp.sign(rotations.apply(normal) * fits.camera_from_object.apply(self.points.mean(axis=0)) @ jnp.ones(3))
        costs = costs - _FACING_ODDS * away * rotations.apply(normal)[:, 2]
        costs = jnp.where(jnp.isfinite(fits.squares) & (other | (odds <= _FLIP_ODDS)), costs, jnp.inf)
        return costs, odds

    def _updated(
        self, beliefs: Gaussian, weights: Weights, sighting: Sighting, pixels: Array, noise: Scalar
    ) -> tuple[Gaussian, Weights, Weights]:
        """All modes share one linearisation, which is iterated to their common estimate."""

        def linearised(at: Vector) -> PoseModel:
            slope, value = jax.jacfwd(lambda state: (sighting(state),) * 2, has_aux=True)(at)
            return PoseModel(self.motion.walks[0], value - slope @ at, slope, noise)

        prior = merged(beliefs, weights)
        at, _ = jax.lax.scan(
            lambda at, _: (Kalman().update(linearised(at), prior, pixels)[0].mean, None), prior.mean, length=_ITERATIONS
        )
        model = linearised(at)
        updated, innovations = jax.vmap(lambda belief: Kalman().update(model, belief, pixels))(beliefs)
        return updated, innovations.squared_distance, innovations.log_likelihood
