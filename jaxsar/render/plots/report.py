"""One self-contained HTML page on how a take was tracked."""

import base64
import html
import io
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxsar.filters.status import Status
from jaxsar.io import kinds, outputs
from jaxsar.io.files import PathLike
from jaxsar.render.plots import report_figures
from jaxsar.takes.baselines import Positions
from jaxsar.takes.scores import Distances, Score, baseline_distances, coverage, distances, targets
from jaxsar.takes.take import Take
from jaxsar.takes.verdict import verdict
from jaxsar.tracking.results import Forecast
from jaxsar.tracking.tracker import ClothTracker
from jaxsar.tracking.trust.diagnosis import Fault, lasting_flaws, without_faults

_CONDITIONS = {"detached": "came off", "stuck": "stuck", "swapped": "swapped"}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem; color: #222;
       background: #fff; overflow-wrap: anywhere }
img { max-width: 100%; display: block } h2 { margin: 2rem 0 0.25rem } p { margin: 0.25rem 0 0.75rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0.5rem 0 }
th, td { padding: 0.2rem 0.8rem; border-bottom: 1px solid #ddd; text-align: right }
tr > :first-child { text-align: left }
"""


def write_report(
    path: PathLike,
    tracker: ClothTracker,
    take: Take,
    forecast: Forecast,
    animation: tuple[bytes, str] | None = None,
    faults: Sequence[Fault] = (),
) -> str:
    """Returns the page's verdict. `take` is in the model's marker order, and `animation` is a GIF and its caption."""
    first, truth = int(np.searchsorted(take.times, take.times[0] + 1.0)), without_faults(take, faults)
    wanted, ahead = targets(truth, tracker.horizon, first), np.asarray(forecast.positions)
    by_marker = distances([ahead], [wanted])
    wanted[:, ~tracker.cloth.is_free] = np.nan
    errors = {"tracker": distances([ahead], [wanted])} | baseline_distances([truth], [wanted], tracker.horizon)
    judgement = verdict({name: Score.of(found) for name, found in errors.items()})
    status = np.asarray(forecast.report.status)
    troubles = ", ".join(
        f"{kind.name.lower()} in {(status == kind).sum()}" for kind in Status if (status == kind).any()
    )
    flaws = lasting_flaws(take, np.asarray(tracker.cloth.is_free))
    conditions = {each.marker: _CONDITIONS[each.kind] for each in faults} | flaws
    listed = [f"Marker {take.names[marker]} was {flaw}." for marker, flaw in flaws.items()]
    listed += [fault.describe(take.names) for fault in faults]
    sections = [
        f"<h1>{html.escape(take.source)}</h1>",
        f"<p>{len(take)} frames of {take.marker_count} markers, forecast {1e3 * tracker.horizon:g} ms ahead. "
        f"Frames by status: {troubles}.</p>",
        f"<p><strong>{html.escape(judgement)}</strong></p>",
        _section("Faulty markers", "Readings that were left out are not scored.", _list(listed)) if listed else "",
        _section(
            "Forecast error",
            "From each forecast to where the free markers were measured later, after the first second. "
            "The simple predictors are tuned on this very take, which favours them. The ridge regression forecasts "
            "each fifth of it from the other four." + _coverage(forecast, wanted),
            _scores(errors) + _figure(report_figures.errors_over_time(take.times, errors), "Errors over time"),
        ),
        _section("Animation", animation[1], _image(animation[0], "gif", "The tracked cloth")) if animation else "",
        _section(
            "MSE and MEE",
            "The mean squared error and the largest error of a frame. The estimate is compared with the measurement "
            "that it has just absorbed, so only the forecast's figures show skill.",
            _figure(
                report_figures.mse_and_mee(truth, np.asarray(forecast.estimate), by_marker), "MSE and MEE over time"
            ),
        ),
        _section(
            "Occlusions",
            "When each marker was hidden, and when the gate doubted it.",
            _figure(
                report_figures.occlusions(take, np.asarray(forecast.report.outliers)), "Hidden and doubted samples"
            ),
        ),
        _section(
            "Filter consistency",
            "The normalised innovation squared, for each coordinate. It averages 1 if the noise is modelled well. "
            f"Above that the filter is too sure of itself. Here its mean is {_mean_surprise(forecast)}.",
            _figure(report_figures.consistency(take, forecast.report), "Normalised innovations over time"),
        ),
        _section(
            "By marker", "The forecast error of each marker.", _markers(tracker, take, forecast, by_marker, conditions)
        ),
    ]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f'<link rel="icon" href="data:,"><title>jaxsar: {html.escape(take.source)}</title><style>{_STYLE}</style>'
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(sections) + "\n</body></html>\n"
    outputs.write_text(path, kinds.REPORT, page)
    return judgement


def _list(sentences: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{html.escape(each)}</li>" for each in sentences) + "</ul>"


def _coverage(forecast: Forecast, wanted: Positions) -> str:
    if forecast.covariance is None or not np.isfinite(wanted).any():
        return ""
    share = coverage(np.asarray(forecast.positions), np.asarray(forecast.covariance), wanted)
    return f" The tracker's stated 95 % region held {100 * share:.1f} % of these positions."


def _mean_surprise(forecast: Forecast) -> str:
    tracking = np.asarray(forecast.report.status) == Status.TRACKING
    return f"{np.asarray(forecast.report.surprise)[tracking].mean():.2f}" if tracking.any() else "unknown"


def _section(title: str, text: str, body: str) -> str:
    return f"<h2>{title}</h2><p>{html.escape(text)}</p>{body}"


def _image(data: bytes, kind: str, description: str) -> str:
    return f'<img alt="{description}" src="data:image/{kind};base64,{base64.b64encode(data).decode()}">'


def _figure(figure: Figure, description: str) -> str:
    figure.savefig(data := io.BytesIO(), format="png", dpi=130)
    return _image(data.getvalue(), "png", description)


def _table(titles: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    def row(tag: str, cells: Iterable[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return "<table>" + row("th", titles) + "".join(row("td", cells) for cells in rows) + "</table>"


def _millimetres(found: Distances) -> list[str]:
    return [f"{1e3 * value:.2f}".replace("nan", "not scored") for value in Score.of(found)]


def _scores(errors: Mapping[str, Distances]) -> str:
    return _table(("predictor", "RMS mm", "worst mm"), ([name, *_millimetres(found)] for name, found in errors.items()))


def _markers(
    tracker: ClothTracker, take: Take, forecast: Forecast, errors: Distances, conditions: Mapping[int, str]
) -> str:
    hidden, doubted = 100 * (~take.seen()).mean(axis=0), np.asarray(forecast.report.outliers).sum(axis=0)
    rows = (
        [
            f"{at}: {name}" + " (held)" * (at in tracker.cloth.pinned),
            *_millimetres(errors[:, at]),
            f"{hidden[at]:.1f}",
            doubted[at],
            conditions.get(at, "sound").partition(",")[0],
        ]
        for at, name in enumerate(take.names)
    )
    table = _table(("marker", "RMS mm", "worst mm", "hidden %", "doubted", "condition"), rows)
    return _figure(report_figures.errors_by_marker(errors, tracker.cloth.is_free), "Errors by marker") + table
