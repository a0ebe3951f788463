"""The animation at the top of a tracking report."""

import contextlib

import numpy as np

from jaxsar.cloth.surface import Surface
from jaxsar.core.errors import InputError
from jaxsar.io.images import gif_bytes
from jaxsar.render.plots.animation import animate
from jaxsar.render.projection.textures import Texture
from jaxsar.render.stage.comparison import SHOWN_SECONDS, Comparison, TrueCloth
from jaxsar.takes.take import Take
from jaxsar.tracking.playback import Playback
from jaxsar.tracking.results import Forecast
from jaxsar.tracking.tracker import ClothTracker


def report_animation(tracker: ClothTracker, take: Take, forecast: Forecast) -> tuple[bytes, str] | None:
    """A GIF and its caption: the stage for a cloth, and the forecast over the markers for a rope."""
    mesh, take = tracker.cloth.mesh, take[: int(np.searchsorted(take.times, take.times[0] + 30))]
    if len(mesh.triangles):
        # A take can be too short or too full of gaps for a stage.
        with contextlib.suppress(InputError):
            surface = Surface.of(tracker.cloth)
            comparison = Comparison(tracker, Playback(tracker, take), surface, TrueCloth.from_markers(take, surface))
            caption = (
                "A virtual projector on the surface through the smoothed markers. Each ring should hold its marker."
            )
            return gif_bytes(*comparison.animation(Texture("checker", surface))), caption
    if take.times[-1] - take.times[0] <= tracker.horizon or len(take) < 2:
        return None
    ahead = forecast.as_take()[: len(take)]
    now = Take(take.times, np.asarray(forecast.estimate)[: len(take)])
    overlays = {"shown late": (mesh, Take(ahead.times, now.positions)), "forecast": (mesh, ahead)}
    shown = now[int(np.searchsorted(now.times, ahead.times[0])) :][: round(SHOWN_SECONDS / take.usual_interval()) + 2]
    return animate(mesh, shown, tracker.cloth.up, overlays), "Where the markers are, and where they are drawn."
