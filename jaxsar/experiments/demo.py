"""The demonstration: a finely simulated towel under a fan, followed by a coarse tracker."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsar.cloth.model import Cloth
from jaxsar.core.threads import side_thread
from jaxsar.experiments.configs.scenario import Scenario
from jaxsar.filters.local import LocalKalman
from jaxsar.io import kinds, outputs
from jaxsar.io.config import load_config, shipped_config
from jaxsar.io.model_file import save_model
from jaxsar.io.projector_file import save_projector
from jaxsar.io.takes import write_take
from jaxsar.render.stage.stage import facing_projector
from jaxsar.takes.scores import Distances, baseline_distances, distances, targets
from jaxsar.takes.take import Take
from jaxsar.tracking.playback import Playback
from jaxsar.tracking.tracker import ClothTracker

MARKER_GRID = (5, 4)
TOWEL_UNDER_A_FAN = load_config(shipped_config("towel-fan.toml"), Scenario)
_TRAINING_SECONDS = 14
SHOWN_SECONDS = round(TOWEL_UNDER_A_FAN.run.duration) - _TRAINING_SECONDS


class Demonstration(NamedTuple):
    """The takes cover the frames that are scored."""

    tracker: ClothTracker
    true_markers: Take
    playback: Playback
    forecast: Take
    errors: dict[str, Distances]


def demonstrate(towel: Take) -> Demonstration:
    """Forecast the simulated `TOWEL_UNDER_A_FAN`. Its start is not scored, and trains the ridge regression."""
    truth, measured = TOWEL_UNDER_A_FAN.measure(towel, noisy=False), TOWEL_UNDER_A_FAN.measure(towel)
    tracker, split = _tracker(measured), round(_TRAINING_SECONDS * TOWEL_UNDER_A_FAN.run.rate)
    wanted = [targets(truth, tracker.horizon, split, tracker.cloth.pinned)]
    with side_thread() as aside:
        baselines = aside(baseline_distances, [measured], wanted, tracker.horizon, [measured[:split]])
        forecast, playback = tracker.run(measured).as_take(), Playback(tracker, measured)
        errors = {"tracker": distances([forecast.positions], wanted)} | baselines.result()
    shown = {name: found[split:] for name, found in errors.items()}
    return Demonstration(tracker, truth[split:], playback, forecast[split:], shown)


def _tracker(measured: Take) -> ClothTracker:
    cloth = Cloth.grid(measured.rest_positions(), MARKER_GRID, pinned=range(MARKER_GRID[1]))
    return ClothTracker(cloth, LocalKalman(), marker_names=measured.names)


def write_show(file: Path) -> None:
    """The shipped show file, and beside it the take, the model and the projectors that it names."""
    towel = TOWEL_UNDER_A_FAN.simulate()[1]
    measured, shape = TOWEL_UNDER_A_FAN.measure(towel), TOWEL_UNDER_A_FAN.shape
    save_model(file.with_name("towel.jaxsar"), tracker := _tracker(measured))
    # A marker hides now and then, so that the page has something to tell.
    measured.positions[measured.times % 8 > 6, -3] = np.nan
    write_take(file.with_name("markers.csv"), measured)
    sheets = towel.positions[::20].reshape(-1, shape.rows, shape.columns, 3)
    save_projector(file.with_name("projector.toml"), facing_projector(sheets, tracker.cloth.up).resized((960, 600)))
    outputs.write_bytes(file, kinds.SETTINGS, shipped_config("show.toml").read_bytes())
