"""Refuse the settings and the takes with which a tracker would go wrong in silence."""

import numpy as np

from jaxsar.cloth.model import Cloth
from jaxsar.core.errors import InputError
from jaxsar.core.numerics import is_traced
from jaxsar.filters.kalman import ExtendedKalman, GaussianFilter
from jaxsar.filters.local import LocalKalman
from jaxsar.takes.take import Take
from jaxsar.tracking.pipeline import MAX_BLIND_STEPS

LOCAL_ABOVE = 50
"""Above this many markers the filter is the local one, unless another is given."""
_SMALLEST_CLOTH = 0.05  # m
_MOST_GROWTH = 30  # a cloth unfolds, but never by as much as inches or centimetres are off
_TELLING_FRAMES = 64


def suits_the_local_filter(cloth: Cloth) -> bool:
    """A garment rests on a body, which a cloth model does not know."""
    return cloth.mesh.node_count > LOCAL_ABOVE or cloth.garment is not None


def require_effect(filter: GaussianFilter | LocalKalman, settings: list[str]) -> None:
    if settings and isinstance(filter, LocalKalman):
        raise InputError(
            f"{settings[0]} would have no effect, since the local filter, which is the default above {LOCAL_ABOVE} "
            "markers, has no cloth model; choose ExtendedKalman() as the filter, or do without"
        )
    if "explicit_jacobian" in settings and not isinstance(filter, ExtendedKalman):
        raise InputError("explicit_jacobian is for the EKF alone; leave it out")


def require_plausible(take: Take, cloth: Cloth, max_step: float, labelled: bool) -> None:
    """A wrong unit would otherwise switch the forecast off in silence."""
    if len(take) > 2 and (step := take.usual_interval()) > MAX_BLIND_STEPS * max_step:
        raise InputError(
            f"the frames of {take.source} are {step:.4g} s apart, which is too far to forecast from. If its clock is "
            "not in seconds, give its true rate by --frame-rate HZ (in Python, frame_rate=HZ)"
        )
    whole = take.positions[np.flatnonzero(take.seen().all(axis=1))[:_TELLING_FRAMES]] if labelled else []
    if len(whole) and not is_traced(cloth):
        own, shown = (np.median(np.ptp(each, axis=-2).max(axis=-1)) for each in (cloth.rest_in_world, whole))
        if shown > _MOST_GROWTH * max(own, _SMALLEST_CLOTH):
            raise InputError(
                f"the markers of {take.source} span {shown:.3g} m, but the model's span {own:.3g} m. Give the take's "
                'true unit by --unit mm or cm (in Python, unit="mm")'
            )
