"""`jaxsar demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxsar.cli.display import fit_progress, note, print_scores
from jaxsar.io.files import check_output


def demo(out: Annotated[Path, Option(metavar="DIR", help="Where to write the results.")] = Path("jaxsar-demo")) -> None:
    """Track and forecast a simulated towel under a fan."""
    plot, animation, markers, model = (
        out / name for name in ("errors.png", "towel.gif", "markers.csv", "towel.jaxsar")
    )
    for path in (plot, animation, markers, model):
        check_output(path)

    import jaxsar
    from jaxsar.experiments.demo import SHOWN_SECONDS, TOWEL_UNDER_A_FAN, TRAINING_SECONDS, demonstrate
    from jaxsar.render.animation import animate
    from jaxsar.render.plots import plot_errors

    shape = TOWEL_UNDER_A_FAN.shape
    note(f"Simulating a towel of {shape.rows} x {shape.columns} nodes under a fan")
    cloth, towel = TOWEL_UNDER_A_FAN.simulate()
    note(f"Fitting a tracker to 20 noisy markers of its first {TRAINING_SECONDS} s")
    with fit_progress() as progress:
        shown = demonstrate(towel, progress)
    delay = f"{1e3 * shown.tracker.horizon:g} ms"
    scores = {name: jaxsar.Score.of(found) for name, found in shown.errors.items()}
    print_scores(f"Forecast error at {delay} over the next {SHOWN_SECONDS} s (simulated)", scores)

    mesh, late = shown.tracker.cloth.mesh, jaxsar.Take(shown.forecast.times, shown.measured.positions)
    overlays = {f"shown {delay} late": (mesh, late), "forecast": (mesh, shown.forecast)}
    plot_errors(plot, shown.true_markers, shown.forecast, shown.errors)
    animate(animation, cloth.mesh, towel[int(towel.times.searchsorted(late.times[0])) :], shape.up, overlays)
    jaxsar.write_take(markers, TOWEL_UNDER_A_FAN.measure(towel))
    jaxsar.save_model(model, shown.tracker)
    print(f"Wrote {plot}, {animation}, {markers} and {model}")
