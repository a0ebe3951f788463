"""Say in words whether a tracker is good enough."""

import math
from collections.abc import Mapping

from jaxsar.takes.scores import Score

# As shares of the best baseline's error.
_GOOD, _WORSE = 0.8, 1.05
# Below this many metres, or this share of it, not forecasting is as good as anything.
_STILL, _STILL_SHARE = 0.002, 0.9


def verdict(scores: Mapping[str, Score]) -> str:
    """`scores` are the tracker's and the baselines', under the names that `fit` gives them."""
    own, late = scores["tracker"].rms, scores["hold"].rms
    rival = min((name for name in scores if name != "tracker"), key=lambda name: scores[name].rms)
    if not math.isfinite(own) or not math.isfinite(late):
        return "The model cannot be judged, because no frame could be scored. Use a longer take."
    if max(own, late) < _STILL and own > _STILL_SHARE * late:
        return "The model cannot be judged, because the cloth hardly moves here. Try it on a take with motion."
    ratio = own / max(scores[rival].rms, 1e-9)
    figures = (
        f"its error of {1e3 * own:.1f} mm is {ratio:.2f} times that of the best simple predictor ({rival}), "
        f"and {own / max(late, 1e-9):.2f} times that of not forecasting."
    )
    if ratio <= _GOOD:
        return f"The model is good enough for motion like this: {figures}"
    if ratio <= _WORSE:
        return f"The model is usable, but gains little: {figures} A fit on more motion like this should help."
    return f"The model is not good enough: {figures} Check the layout and the units, and fit on more motion like this."
