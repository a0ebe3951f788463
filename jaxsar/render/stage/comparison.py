"""Static projection, tracking alone and the forecast, side by side on a virtual stage."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsar.cloth.surface import Surface
from jaxsar.core.errors import InputError
from jaxsar.io.images import Rgb
from jaxsar.optics.camera import Camera
from jaxsar.render.projection.textures import Texture
from jaxsar.render.projection.view import check_in_view
from jaxsar.render.stage.stage import Body, Sheets, Slip, Stage, facing_projector, outer_turn
from jaxsar.takes.point_fit import fit_points
from jaxsar.takes.take import Take
from jaxsar.tracking.playback import Playback
from jaxsar.tracking.tracker import ClothTracker

PICTURES_PER_SECOND, SHOWN_SECONDS = 20, 5
_SETTLING_SECONDS, _MAX_MEASURED = 1.0, 200


class TrueCloth(NamedTuple):
    times: Float[np.ndarray, " moments"]
    sheets: Sheets
    body: Body | None = None

    def at(self, moments: slice | np.ndarray) -> "TrueCloth":
        body = self.body and self.body._replace(vertices=self.body.vertices[moments])
        return TrueCloth(self.times[moments], self.sheets[moments], body)

    @classmethod
    def from_markers(cls, take: Take, surface: Surface) -> "TrueCloth":
        """The best that markers alone can tell: the surface through their paths, smoothed with hindsight."""
        take = take[: int(np.searchsorted(take.times, take.times[0] + 120))]
        times = np.arange(take.times[0], take.times[-1], 1 / PICTURES_PER_SECOND)
        markers = fit_points(take, "velocity").smooth(take).at(times)
        # A garment always has markers out of sight, and its surface does without them.
        known = np.isfinite(markers).all(axis=2).mean(axis=1) >= (0.5 if surface._is_garment else 1)
        if not known.any():
            raise InputError(f"at no moment of {take.source} are all the markers known, so its surface is not either")
        return cls(times[known], surface(markers[known]))


class Comparison:
    def __init__(
        self,
        tracker: ClothTracker,
        playback: Playback,
        surface: Surface,
        truth: TrueCloth,
        projector: Camera | None = None,
    ) -> None:
        """Without a projector, the one from `facing_projector` is put in front of the cloth."""
        sent_at = truth.times - playback.delay
        usable = (sent_at >= playback.times[0] + _SETTLING_SECONDS) & (sent_at <= playback.times[-1])
        if not usable.any():
            raise InputError("the whole cloth is known at no moment after the take's first second; use a longer take")
        self._truth = truth.at(usable)
        upwards = np.asarray(tracker.cloth.upwards, float)
        self._playback, self._surface, self._up = playback, surface, upwards if upwards.any() else tracker.cloth.up
        self._rest = surface(tracker.cloth.rest_in_world)
        everywhere = np.concatenate([truth.sheets[:1], self._truth.sheets])
        self.projector = projector or facing_projector(
            everywhere, self._up, outer_turn(surface, everywhere[0], self._up)
        )
        check_in_view(self.projector, self._rest)

    def slips(self, most_moments: int = _MAX_MEASURED) -> dict[str, Slip]:
        stage, drawn = self._set(slice(None, None, 1 + (len(self._truth.times) - 1) // most_moments))
        return stage.slips(drawn)

    def animation(self, texture: Texture, seconds: float = SHOWN_SECONDS) -> tuple[list[Rgb], float]:
        """The pictures of the liveliest stretch, and how many of them make a second."""
        times, sheets, _ = self._truth
        interval = float(np.median(np.diff(times))) if len(times) > 1 else 1 / PICTURES_PER_SECOND
        stride = max(round(1 / PICTURES_PER_SECOND / interval), 1)
        count = min(max(round(seconds / interval), 1), len(times))
        motion = (
            np.linalg.norm(np.diff(sheets, axis=0, prepend=sheets[:1]), axis=-1).reshape(len(times), -1).mean(axis=1)
        )
        start = int(np.convolve(motion, np.ones(count), "valid").argmax())
        stage, drawn = self._set(moments := slice(start, start + count, stride))
        textures = [texture.at(time - times[start]) for time in times[moments]]
        by_moment = [{name: each[index] for name, each in drawn.items()} for index in range(len(textures))]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            pictures = list(pool.map(stage.picture, range(len(textures)), by_moment, textures))
        return pictures, 1 / (stride * interval)

    def _set(self, moments: slice) -> tuple[Stage, dict[str, Sheets]]:
        times, sheets, body = self._truth.at(moments)
        sent_at = times - self._playback.delay
        drawn = {
            "static": np.broadcast_to(self._rest, (len(sent_at), *self._rest.shape)),
            f"tracked, {1e3 * self._playback.delay:g} ms late": self._surface(self._playback.estimate(sent_at)),
            "forecast": self._surface(self._playback.forecast(sent_at)),
        }
        return Stage(self.projector, self._surface, sheets, self._up, body), drawn
