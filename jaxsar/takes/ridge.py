"""The baseline that learns: ridge regression of each marker's move on the recent past of all markers."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsar.takes.baselines import Positions, hold, longest_bridged
from jaxsar.takes.take import Take

_LAGS = np.array([0.01, 0.02, 0.035, 0.055, 0.08, 0.12, 0.18, 0.27, 0.4])  # seconds, at up to 100 Hz
# As shares of the features' mean square.
_PENALTIES = 10.0 ** np.arange(-6, 2)
_MAX_COMPONENTS = 75  # principal ones, through which a larger cloth's motion is seen
_MAX_TRAINING_FRAMES = 8000
_FOLDS = 5  # of the cross-validation


class _Rows(NamedTuple):
    held: Positions
    features: Float[np.ndarray, "frames features"]
    moves: Float[np.ndarray, "frames coordinates"]


def ridge_forecasts(takes: Sequence[Take], horizon: float, rehearsal: Sequence[Take] = ()) -> Iterator[Positions]:
    """The forecasts for the takes, end to end, at each penalty in turn.

    The regression learns from the `rehearsal`. Without one, each fifth of the frames is forecast from the other four.
    """
    basis, interval = _components(rehearsal or takes), takes[0].usual_interval()
    lags = np.unique(np.maximum(np.round(_LAGS / interval), 1)) * interval
    rows = _rows(takes, horizon, basis, lags)
    frames = np.arange(len(rows.held))
    if rehearsal:
        known = _rows(rehearsal, horizon, basis, lags)
        folds = [(frames, _Solution.of(known, np.ones(len(known.held), bool)))]
    else:
        # Frames beside a fold share its moves, and so must not teach it.
        margin = (horizon + lags[-1]) / interval
        parts = filter(len, np.array_split(frames, _FOLDS))
        folds = [(at, _Solution.of(rows, (frames < at[0] - margin) | (frames > at[-1] + margin))) for at in parts]
    turned = [(rows.features[at] - solution.mean) @ solution.axes for at, solution in folds]
    for penalty in _PENALTIES:
        moves = [part @ solution.weights(penalty) for part, (_, solution) in zip(turned, folds, strict=True)]
        yield rows.held + np.concatenate(moves).reshape(rows.held.shape)


class _Solution(NamedTuple):
    """The normal equations on the principal axes of the features, where any penalty is cheap."""

    mean: Float[np.ndarray, " features"]
    axes: Float[np.ndarray, "features features"]
    squares: Float[np.ndarray, " features"]
    moments: Float[np.ndarray, "features coordinates"]

    @classmethod
    def of(cls, rows: _Rows, chosen: Bool[np.ndarray, " frames"]) -> "_Solution":
        frames = np.flatnonzero(chosen & (np.isfinite(rows.moves).mean(axis=1) > 0.5))
        frames = frames[:: 1 + len(frames) // _MAX_TRAINING_FRAMES]
        mean = rows.features[frames].sum(axis=0) / max(len(frames), 1)
        features = rows.features[frames] - mean
        squares, axes = np.linalg.eigh(features.T @ features)
        return cls(mean, axes, squares.clip(0), axes.T @ (features.T @ np.nan_to_num(rows.moves[frames])))

    def weights(self, penalty: float) -> Float[np.ndarray, "features coordinates"]:
        return self.moments / (self.squares + penalty * self.squares.mean() + 1e-12)[:, None]


def _components(takes: Sequence[Take]) -> Float[np.ndarray, "coordinates components"]:
    size = 3 * takes[0].marker_count
    if size <= _MAX_COMPONENTS:
        return np.eye(size)
    steps = np.concatenate([np.diff(hold(take)[::5], axis=0, prepend=np.nan).reshape(-1, size) for take in takes])
    steps = np.nan_to_num(steps[:: 1 + len(steps) // 500])
    return np.linalg.svd(steps, full_matrices=False)[2][:_MAX_COMPONENTS].T


def _rows(
    takes: Sequence[Take],
    horizon: float,
    basis: Float[np.ndarray, "coordinates components"],
    lags: Float[np.ndarray, " lags"],
) -> _Rows:
    parts = []
    for take in takes:
        held = hold(take)
        # Before its first sighting a marker counts as being where it will appear.
        filled = np.nan_to_num(hold(replace(take, positions=held[::-1]))[::-1]).reshape(len(take), -1) @ basis
        # The way across a long gap is no motion, so the past begins after it.
        shown = take.times[take.seen().any(axis=1)]
        starts = np.r_[-np.inf, shown[1:][np.diff(shown) > longest_bridged(take)]]
        since = starts[np.searchsorted(starts, take.times, "right") - 1]
        earlier = np.searchsorted(take.times, np.maximum(take.times - lags[:, None] - lags[0] / 2, since))
        features = np.concatenate([0.1 * filled, *(filled - filled[earlier])], axis=1)
        parts.append(_Rows(held, features, (take.at(take.times + horizon) - take.positions).reshape(len(take), -1)))
    return _Rows(*map(np.concatenate, zip(*parts, strict=True)))
