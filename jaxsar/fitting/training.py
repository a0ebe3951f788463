"""Fit a tracker to recorded takes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.errors import InputError
from jaxsar.fitting.descent import WINDOWS_PER_STEP, FitProgress, Schedule, descend
from jaxsar.fitting.parameters import Parameterisation
from jaxsar.fitting.starting_values import guess_from_takes, spring_lengths, still_pins, usual_interval
from jaxsar.fitting.windows import SETTLING_SECONDS, Loop, settling_frames
from jaxsar.numerics import require_count, require_positive
from jaxsar.scoring.scores import Score, baseline_distances, distances, targets
from jaxsar.takes.take import Take
from jaxsar.tracking.tracker import ClothTracker

_MIN_SCORED_FRAMES = 10
# Unless told, a fit passes over its frames this often, or does as much work as this many frames of 20 markers.
_MAX_PASSES, _WORK_IN_FRAMES = 40, 50_000


class Fit(NamedTuple):
    model: ClothTracker
    held_back: dict[str, Score]
    """The errors of the free markers on frames that the fit never saw: of the tracker, then of the baselines."""
    training_errors: Float[np.ndarray, " steps"]

    def __repr__(self) -> str:
        scores = "".join(f"\n  {name:<24}{1e3 * score.rms:>8.2f} mm" for name, score in self.held_back.items())
        steps = f"Fit({self.model!r}, {len(self.training_errors)} steps)"
        return f"{steps}\nRMS forecast error on held-back frames:{scores}" if scores else steps


def fit(
    tracker: ClothTracker,
    takes: Take | Sequence[Take],
    *,
    steps: int | None = None,
    learning_rate: float = 0.15,
    held_back: float = 0.15,
    start_from_takes: bool | None = None,
    progress: Callable[[FitProgress], object] | None = None,
) -> Fit:
    """Fit the physical and noise parameters by gradient descent on the error of the forecast.

    Args:
        takes: they may start in motion and have gaps. The first one names the markers.
        steps: of the optimiser. Unless given, it suits the length of the takes and the size of the cloth.
        held_back: the share at the end of each take that is kept for scoring.
        start_from_takes: read the starting springs, drag and noise off the takes, not the tracker. Unless given,
            this is done if the tracker has no marker names, which is to say that it was never fitted.
    """
    takes = [takes] if isinstance(takes, Take) else list(takes)
    _check_options(takes, steps, learning_rate, held_back)
    start_from_takes = not tracker.marker_names if start_from_takes is None else start_from_takes
    tracker = replace(tracker, marker_names=tracker.in_marker_order(takes[0]).names)
    takes = [tracker.in_marker_order(take) for take in takes]
    training = [take[: max(round(len(take) * (1 - held_back)), 1)] for take in takes]
    loop = Loop(training, tracker.horizon)
    if loop.scored_frames() < _MIN_SCORED_FRAMES:
        raise InputError(
            f"{takes[0].source} is too short to fit: after {SETTLING_SECONDS} s to settle, fewer than "
            f"{_MIN_SCORED_FRAMES} frames have markers one horizon ({tracker.horizon:g} s) later; record a longer take"
        )

    lengths = spring_lengths(tracker.cloth, training)
    if start_from_takes:
        tracker = guess_from_takes(tracker, training, lengths)
    schedule, errors = _schedule(tracker, len(loop), usual_interval(training), steps, learning_rate), np.zeros(0)
    if schedule.steps:
        parameterisation = Parameterisation(tracker, lengths, still_pins(tracker.cloth, training))
        tracker, errors = descend(tracker, parameterisation, loop, schedule, progress)
    return Fit(tracker, _score_held_back(tracker, takes, [len(take) for take in training]), errors)


def _check_options(takes: list[Take], steps: int | None, learning_rate: float, held_back: float) -> None:
    if not takes:
        raise InputError("a fit needs at least one take")
    if steps:
        require_count("steps", steps, 10_000_000)
    require_positive("the learning rate", learning_rate)
    if not 0 <= held_back < 1:
        raise InputError(f"held_back is a share, from 0 to below 1, but is {held_back:g}")


def _schedule(tracker: ClothTracker, frames: int, interval: float, steps: int | None, learning_rate: float) -> Schedule:
    size = tracker.cloth.mesh.node_count / 20
    # A window outlasts the filter's memory, unless its covariances would fill the machine's.
    window = int(np.clip(min(0.32 / interval, 800 / size**2 / tracker.substeps), 4, 64))
    window = max(window, min(16, int(400 / size**2)))
    # The errors of neighbouring frames say nearly the same.
    stride = int(np.clip(round(tracker.horizon / interval / 2), 1, window // 4))
    if steps is None:
        affordable = _WORK_IN_FRAMES / tracker.substeps / (0.4 + 0.6 * size**2.3)
        steps = max(round(min(_MAX_PASSES * frames, affordable) / (WINDOWS_PER_STEP * window)), 60)
    return Schedule(steps, learning_rate, window, stride)


def _score_held_back(tracker: ClothTracker, takes: list[Take], training_frames: list[int]) -> dict[str, Score]:
    clips, wanted = [], []
    for take, first in zip(takes, training_frames, strict=True):
        # The trackers run in over the last two seconds of the training frames.
        run_in = int(np.searchsorted(take.times, take.times[first - 1] - 2.0))
        clips.append(take[run_in:])
        wanted.append(
            targets(clips[-1], tracker.horizon, max(first - run_in, settling_frames(clips[-1])), tracker.cloth.pinned)
        )
    if not any(np.isfinite(positions).any() for positions in wanted):
        return {}
    errors = {"tracker": distances([np.asarray(tracker.run(clip).positions) for clip in clips], wanted)}
    errors |= baseline_distances(clips, wanted, tracker.horizon)
    return {name: Score.of(found) for name, found in errors.items()}
