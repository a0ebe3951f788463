"""Score a fit on the frames that it never saw."""

from collections.abc import Sequence

import numpy as np

from jaxsar.fitting.forecast.windows import settling_frames
from jaxsar.takes.scores import Score, baseline_distances, distances, targets
from jaxsar.takes.take import Take
from jaxsar.tracking.tracker import ClothTracker

# The predictors run in over the last of the training frames.
_RUN_IN_SECONDS = 2.0


class HeldBack:
    """The end of each take. All scores are empty if none of its frames can be scored."""

    def __init__(self, takes: Sequence[Take], training: Sequence[Take], tracker: ClothTracker) -> None:
        self._training, self._horizon, self._clips, self._wanted = training, tracker.horizon, [], []
        for take, known in zip(takes, training, strict=True):
            run_in = int(np.searchsorted(take.times, known.times[-1] - _RUN_IN_SECONDS))
            clip = take[run_in:]
            first = max(len(known) - run_in, settling_frames(clip))
            if np.isfinite(wanted := targets(clip, tracker.horizon, first, tracker.cloth.pinned)).any():
                self._clips.append(clip)
                self._wanted.append(wanted)

    def compile_for(self, tracker: ClothTracker) -> None:
        for clip in self._clips[:1]:
            tracker.run(clip[:2])

    def score(self, tracker: ClothTracker) -> dict[str, Score]:
        forecasts = [np.asarray(tracker.run(clip).positions) for clip in self._clips]
        return {"tracker": Score.of(distances(forecasts, self._wanted))} if forecasts else {}

    def baselines(self) -> dict[str, Score]:
        errors = baseline_distances(self._clips, self._wanted, self._horizon, self._training) if self._clips else {}
        return {name: Score.of(found) for name, found in errors.items()}
