"""The figures of a tracking report."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.stats import chi2

from jaxsar.filters.status import Status
from jaxsar.render.plots.figures import FORECAST_COLOUR, LATE_COLOUR, TRUTH_COLOUR, binned, draw_errors, finish
from jaxsar.takes.scores import Distances, Score, estimate_errors
from jaxsar.takes.take import Take
from jaxsar.tracking.results import Report


def _figure(height: float = 3.0) -> Figure:
    return Figure(figsize=(9, height), layout="constrained")


def errors_over_time(times: Float[np.ndarray, " frames"], errors: Mapping[str, Distances]) -> Figure:
    draw_errors((figure := _figure(3.4)).subplots(), times, errors)
    return figure


def mse_and_mee(take: Take, estimates: Float[np.ndarray, "frames markers 3"], errors: Distances) -> Figure:
    above, below = (figure := _figure(4.6)).subplots(2, sharex=True)
    known = np.ma.masked_invalid(errors)
    forecast = (known**2).mean(axis=1).filled(np.nan), known.max(axis=1).filled(np.nan)
    for name, (mse, mee), colour in (
        ("forecast", forecast, FORECAST_COLOUR),
        ("estimate", estimate_errors(take, estimates), TRUTH_COLOUR),
    ):
        above.plot(binned(take.times), 1e6 * binned(mse), color=colour, linewidth=1, label=name)
        below.plot(binned(take.times), 1e3 * binned(mee, np.ma.max), color=colour, linewidth=1)
    # The first frame's estimate is its measurement, and a plain logarithm has no place for that zero.
    for axes, title in ((above, "MSE (mm²)"), (below, "MEE (mm)")):
        axes.set_yscale("symlog", linthresh=0.1, linscale=0.3)
        axes.set(ylabel=title, ylim=(0, None))
    below.set_xlabel("time (s)")
    finish(above, below)
    return figure


def errors_by_marker(errors: Distances, is_free: Bool[np.ndarray, " markers"]) -> Figure:
    axes, rms = (figure := _figure(2.6)).subplots(), np.array([1e3 * Score.of(column).rms for column in errors.T])
    for label, chosen, colour in (("free", is_free, FORECAST_COLOUR), ("held", ~is_free, LATE_COLOUR)):
        if chosen.any():
            axes.bar(np.flatnonzero(chosen), np.nan_to_num(rms[chosen]), color=colour, label=label)
    axes.set(xlabel="marker", ylabel="RMS error (mm)")
    axes.xaxis.set_major_locator(MaxNLocator(25, integer=True))
    finish(axes)
    return figure


def occlusions(take: Take, outliers: Bool[np.ndarray, "frames markers"]) -> Figure:
    axes, picture = (figure := _figure()).subplots(), np.full((take.marker_count, 1000, 3), 0.95)
    edges = np.linspace(take.times[0], take.times[-1] + take.usual_interval(), 1001)
    firsts = np.searchsorted(take.times, edges[:-1], "right") - 1
    kinds = {"hidden": (~take.seen(), TRUTH_COLOUR), "doubted": (outliers, LATE_COLOUR)}
    for samples, colour in kinds.values():
        picture[np.logical_or.reduceat(samples, firsts).T] = to_rgb(colour)
    axes.imshow(
        picture, aspect="auto", extent=(edges[0], edges[-1], take.marker_count - 0.5, -0.5), interpolation="none"
    )
    axes.set(xlabel="time (s)", ylabel="marker")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    shares = [Patch(color=colour, label=f"{name}: {100 * of.mean():.2f} %") for name, (of, colour) in kinds.items()]
    finish(axes, handles=shares)
    return figure


def consistency(take: Take, report: Report) -> Figure:
    axes, freedom = (figure := _figure()).subplots(), 3 * max(float(np.median(take.seen().sum(axis=1))), 1)
    surprise = np.where(np.asarray(report.status) == Status.TRACKING, report.surprise, np.nan)
    axes.axhspan(
        *chi2.ppf([0.025, 0.975], freedom) / freedom, color="#dddddd", label="95 % of a consistent filter's frames"
    )
    axes.plot(binned(take.times), binned(surprise), color=FORECAST_COLOUR, linewidth=0.8, label="this filter")
    axes.set_yscale("symlog", linthresh=2)
    axes.set(xlabel="time (s)", ylabel="innovation² / variance", ylim=(0, None))
    axes.yaxis.set_major_formatter("{x:g}")
    finish(axes)
    return figure
