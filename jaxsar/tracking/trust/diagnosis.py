"""Name the markers that a tracker found faulty."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsar.takes.take import Take
from jaxsar.tracking.results import Report

# The gate gives up its doubts sooner than this many seconds, so a longer spell is a fault.
_MIN_SECONDS = 0.4
# How long a fall may go on before it is noticed.
_NOTICE_SECONDS = 0.25
_MOVING = 0.005  # m
_NOISY, _AUDIBLE = 5.0, 0.001  # times the usual noise, and the metres below which noise does no harm


class Fault(NamedTuple):
    """A spell during which a marker was faulty, as `find_faults` reports it."""

    marker: int
    """The index of the marker, in the tracker's order."""
    kind: Literal["detached", "stuck", "swapped"]
    """Whether the marker came off the cloth, its reading froze, or its label was exchanged with another's."""
    start: float
    """When the fault was first noticed, in seconds on the take's clock."""
    end: float
    """When the fault ended, in seconds on the take's clock. It is infinite for one that lasts to the end."""
    other: int | None = None
    """The index of the marker with which it exchanged its label, or None for the other kinds."""

    def describe(self, names: Sequence[str]) -> str:
        """Return a sentence that tells a person about the fault.

        Args:
            names: The names of all the markers, in the tracker's order.
        """
        when = f"from {self.start:.2f} s " + (f"to {self.end:.2f} s" if np.isfinite(self.end) else "on")
        if self.other is not None:
            return f"Markers {names[self.marker]} and {names[self.other]} had swapped labels {when}, which was mended."
        what = "was stuck" if self.kind == "stuck" else "was off the cloth"
        return f"Marker {names[self.marker]} {what} {when}, so it was left out."


def find_faults(take: Take, report: Report, *, unlabelled: bool = False) -> list[Fault]:
    """List the faults of markers that a tracker met in a take, earliest first.

    A spell of under 0.4 s does not count as a fault.

    Args:
        take: The take that was tracked. If it is labelled, its markers must be in the tracker's order, as
            `ClothTracker.in_marker_order` returns them.
        report: The `report` of the forecast that `ClothTracker.run` returned for that take.
        unlabelled: Whether the take was tracked as unlabelled points. If so, no swapped labels are looked for.
    """
    matches, outliers, faults = np.asarray(report.matches), np.asarray(report.outliers), []
    for marker, columns in enumerate(matches.T):
        frames = np.flatnonzero(columns >= 0)
        for first, last in _spells(take.times[frames], outliers[frames, marker]):
            rows = frames[first : last + 1]
            repeats = (np.diff(take.positions[rows, columns[rows]], axis=0) == 0).all(axis=1)
            kind = "stuck" if repeats[:10].mean() > 0.5 else "detached"
            faults.append(Fault(marker, kind, *_span(take.times[frames], first, last)))
        for other in () if unlabelled else np.unique(columns[columns > marker]).tolist():
            for first, last in _spells(take.times[frames], columns[frames] == other):
                faults.append(Fault(marker, "swapped", *_span(take.times[frames], first, last), other))
    return sorted(faults, key=lambda fault: fault.start)


def lasting_flaws(take: Take, is_free: Bool[np.ndarray, " markers"]) -> dict[int, str]:
    """What is wrong with some markers from the start. A tracker has then seen nothing better, and cannot tell."""
    seen = take.seen()
    ranges = np.ma.masked_invalid(take.positions).ptp(axis=0).max(axis=-1).filled(0)
    # Sixth differences leave next to nothing of a cloth's motion. Those of white noise are 924 ** 0.5 times its size.
    changes = np.ma.masked_invalid(np.abs(np.diff(take.positions, 6, axis=0)))
    noises = np.ma.median(changes, axis=0).mean(axis=-1).filled(0) / (0.6745 * 924**0.5) if len(changes) else 0 * ranges
    usual, flaws = float(np.median(noises[is_free])) if is_free.any() else 0.0, {}
    for marker, is_moving in enumerate(is_free):
        # A held marker of a simulation stands still with good reason.
        peers = ranges[is_free] > _MOVING if is_moving else noises[~is_free] > 0
        if not seen[:, marker].any():
            flaws[marker] = "never seen"
        elif ranges[marker] == 0 and seen[:, marker].sum() > 10 and peers.mean() > 0.5:
            flaws[marker] = "frozen from the start"
        elif noises[marker] > max(_NOISY * usual, _AUDIBLE):
            flaws[marker] = f"noisy, by {1e3 * noises[marker]:.1f} mm against {1e3 * usual:.1f} mm for the rest"
    return flaws


def without_faults(take: Take, faults: Sequence[Fault]) -> Take:
    """Each marker is hidden while it is off the cloth or stuck, and on its way there."""
    positions = take.positions.copy()
    for fault in faults:
        if fault.kind != "swapped":
            positions[(take.times >= fault.start - _NOTICE_SECONDS) & (take.times < fault.end), fault.marker] = np.nan
    return replace(take, positions=positions)


def _spells(times: Float[np.ndarray, " frames"], flags: Bool[np.ndarray, " frames"]) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [(first, end - 1) for first, end in edges if end - first > 4 and np.ptp(times[first:end]) >= _MIN_SECONDS]


def _span(times: Float[np.ndarray, " frames"], first: int, last: int) -> tuple[float, float]:
    return float(times[first]), float(times[last + 1]) if last + 1 < len(times) else np.inf
