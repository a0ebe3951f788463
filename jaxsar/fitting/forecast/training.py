"""Fit a tracker to recorded takes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.cloth.integrators.implicit import LinearlyImplicit, NewtonBackwardEuler
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import require_count, require_positive
from jaxsar.core.origins import ZERO, local_origin
from jaxsar.core.threads import side_thread
from jaxsar.filters.local import LocalKalman
from jaxsar.fitting.forecast.descent import WINDOWS_PER_STEP, Schedule, descend
from jaxsar.fitting.forecast.fine_tuning import fine_tune, usual_steps
from jaxsar.fitting.forecast.held_back import HeldBack
from jaxsar.fitting.forecast.rules import tracker_parameters
from jaxsar.fitting.forecast.starting_values import guess_from_takes, spring_lengths, still_pins, usual_interval
from jaxsar.fitting.forecast.windows import SETTLING_SECONDS, Loop
from jaxsar.fitting.progress import FitProgress
from jaxsar.takes.scores import Score
from jaxsar.takes.take import Take
from jaxsar.tracking.learning.learner import Learner
from jaxsar.tracking.tracker import ClothTracker

LEARNING_RATE = 0.15
_MIN_SCORED_FRAMES = 10
# Unless told, a fit passes over its frames this often, or until it has seen this many positions of markers.
_MAX_PASSES = 40
_ENOUGH_POSITIONS = 1_000_000
_SHARE_BESIDE_A_LEARNER = 0.12  # a learner makes up for what the rest would gain
_MIN_STEPS = 60


class Fit(NamedTuple):
    """The result of `fit`. Printing it shows the scores as a table."""

    model: ClothTracker
    """The fitted tracker."""
    held_back: dict[str, Score]
    """The free markers' errors on the held-back frames, if any, under `"tracker"` and the name of each baseline."""
    training_errors: Float[np.ndarray, " steps"]
    """The forecast error on the training frames at each step, in metres."""

    def __repr__(self) -> str:
        scores = "".join(f"\n  {name:<24}{1e3 * score.rms:>8.2f} mm" for name, score in self.held_back.items())
        steps = f"Fit({self.model!r}, {len(self.training_errors)} steps)"
        return f"{steps}\nRMS forecast error on held-back frames:{scores}" if scores else steps


def fit(
    tracker: ClothTracker,
    takes: Take | Sequence[Take],
    *,
    steps: int | None = None,
    learning_rate: float = LEARNING_RATE,
    held_back: float = 0.15,
    start_from_takes: bool | None = None,
    progress: Callable[[FitProgress], object] | None = None,
) -> Fit:
    """Fit a tracker's cloth model, noise and learner to recordings, by gradient descent on the forecast's error.

    With `LocalKalman`, which uses no cloth model, the learner alone is fitted. The fitted values are those that
    forecast best by the tracker's horizon. They are not measurements of the fabric, for which there is
    `identify_fabric`.

    Args:
        tracker: The tracker to start from.
        takes: One or more labelled recordings of the cloth. They may start in motion and have gaps. The first one names
            the markers.
        steps: The number of the optimiser's steps. The default suits the length of the takes and the size of the cloth.
            With 0, the starting values are only set and scored.
        learning_rate: The size of Adam's steps for the cloth model and its noise. It does not affect the learner, so
            it is refused with `LocalKalman`, as `start_from_takes` is.
        held_back: The fraction at the end of each take that is kept for scoring, from 0 to below 1.
        start_from_takes: Whether to estimate the starting springs, drag and noise from the takes, in place of the
            tracker's own. By default this is done if the tracker has no marker names, as before its first fit.
        progress: A function that is called with a `FitProgress` after each step.
    """
    takes = [takes] if isinstance(takes, Take) else list(takes)
    _check_options(takes, steps, learning_rate, held_back)
    has_cloth_model = not isinstance(tracker.filter, LocalKalman)
    if not has_cloth_model and (learning_rate != LEARNING_RATE or start_from_takes):
        raise InputError("learning_rate and start_from_takes are for a cloth model, and the local filter has none")
    if not (has_cloth_model or tracker.learner) and steps:
        raise InputError("with the local filter and no learner there is nothing to fit; leave out steps")
    if (
        has_cloth_model
        and tracker.cloth.material
        and isinstance(tracker.integrator, LinearlyImplicit | NewtonBackwardEuler)
    ):
        raise InputError(
            "with an implicit integrator, fit tunes springs alone; for a material, use the integrator Verlet"
        )
    start_from_takes = not tracker.marker_names if start_from_takes is None else start_from_takes
    tracker = replace(tracker, marker_names=tracker.in_marker_order(takes[0]).names)
    origins = [local_origin(take.positions, tracker.cloth.origin) for take in takes]
    takes = [tracker.in_marker_order(take).about(origin) for take, origin in zip(takes, origins, strict=True)]
    tracker = tracker.at(ZERO)
    training = [take[: max(round(len(take) * (1 - held_back)), 1)] for take in takes]
    loop = Loop(training, tracker.horizon)
    if loop.scored_frames() < _MIN_SCORED_FRAMES:
        raise InputError(
            f"{takes[0].source} is too short to fit: after {SETTLING_SECONDS} s to settle, fewer than "
            f"{_MIN_SCORED_FRAMES} frames have markers one horizon ({tracker.horizon:g} s) later; record a longer take"
        )

    interval, lengths = usual_interval(training), spring_lengths(tracker.cloth, training)
    if start_from_takes and has_cloth_model:
        tracker = guess_from_takes(tracker, training, lengths)
    held, tuning_steps = HeldBack(takes, training, tracker), usual_steps(len(loop), tracker.cloth, interval)
    # Most of a fit's time goes into compiling, which a second thread can do for the other half of the work.
    with side_thread() as aside:
        if steps != 0 and has_cloth_model:
            tuned = aside(_tuned, tracker, loop, min(tuning_steps, 4 * (steps or tuning_steps)), held)
            waiting, bare = aside(held.baselines), replace(tracker, learner=None)
            parameters = tracker_parameters(bare, lengths, still_pins(tracker.cloth, training))
            schedule = _schedule(tracker, len(loop), interval, steps, learning_rate)
            tracker, errors = descend(bare, parameters, loop, schedule, progress)
            # The baselines wait behind the learner's tuning, so this thread takes them over if it is free first.
            baselines = held.baselines().copy if waiting.cancel() else waiting.result
            tracker = replace(tracker, learner=tuned.result())
        else:
            baselines, errors = aside(held.baselines).result, np.zeros(0)
            if steps != 0 and tracker.learner:
                learner, errors = fine_tune(tracker, loop, steps or tuning_steps, progress)
                tracker = replace(tracker, learner=learner)
        return Fit(tracker.at(origins[0]), held.score(tracker) | baselines(), errors)


def _tuned(tracker: ClothTracker, loop: Loop, steps: int, held: HeldBack) -> Learner | None:
    learner = tracker.learner and fine_tune(tracker, loop, steps)[0]
    held.compile_for(replace(tracker, learner=learner))
    return learner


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
        positions = _ENOUGH_POSITIONS * (_SHARE_BESIDE_A_LEARNER if tracker.learner else 1)
        enough = min(_MAX_PASSES * frames, positions / tracker.cloth.mesh.node_count / tracker.substeps)
        steps = max(round(enough / (WINDOWS_PER_STEP * window)), _MIN_STEPS)
    return Schedule(steps, learning_rate, window, stride)
