"""The demonstration: a finely simulated towel under a fan, followed by a coarse tracker."""

from collections.abc import Callable
from typing import NamedTuple

from jaxsar.cloth.model import Cloth
from jaxsar.config.scenario import Scenario
from jaxsar.fitting.descent import FitProgress
from jaxsar.fitting.training import fit
from jaxsar.io.config import load_config, shipped_config
from jaxsar.scoring.scores import Distances, baseline_distances, distances, targets
from jaxsar.takes.take import Take
from jaxsar.tracking.playback import Playback
from jaxsar.tracking.tracker import ClothTracker

MARKER_GRID = (5, 4)
TOWEL_UNDER_A_FAN = load_config(shipped_config("towel-fan.toml"), Scenario)
TRAINING_SECONDS = 14
SHOWN_SECONDS = round(TOWEL_UNDER_A_FAN.run.duration) - TRAINING_SECONDS
_RUN_IN_SECONDS, _FIT_STEPS = 1, 80


class Demonstration(NamedTuple):
    """The takes cover the frames that the fit never saw."""

    tracker: ClothTracker
    true_markers: Take
    playback: Playback
    forecast: Take
    errors: dict[str, Distances]


def demonstrate(towel: Take, progress: Callable[[FitProgress], object] | None = None) -> Demonstration:
    """Fit on the start of the simulated `TOWEL_UNDER_A_FAN`, and forecast the rest."""
    truth, measured = TOWEL_UNDER_A_FAN.measure(towel, noisy=False), TOWEL_UNDER_A_FAN.measure(towel)
    cloth = Cloth.grid(measured.rest_positions(), MARKER_GRID, pinned=range(MARKER_GRID[1]))
    split, run_in = (round(seconds * TOWEL_UNDER_A_FAN.run.rate) for seconds in (TRAINING_SECONDS, _RUN_IN_SECONDS))
    training = measured[:split]
    tracker = fit(ClothTracker(cloth), training, steps=_FIT_STEPS, held_back=0, progress=progress).model

    truth, measured = truth[split - run_in :], measured[split - run_in :]
    forecast = tracker.run(measured).as_take()
    wanted = [targets(truth, tracker.horizon, run_in, cloth.pinned)]
    errors = {"tracker": distances([forecast.positions], wanted)} | baseline_distances(
        [measured], wanted, tracker.horizon, [training]
    )
    shown = {name: found[run_in:] for name, found in errors.items()}
    return Demonstration(tracker, truth[run_in:], Playback(tracker, measured), forecast[run_in:], shown)
