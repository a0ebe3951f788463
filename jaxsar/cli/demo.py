"""`jaxsar demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxsar.cli.display import fit_progress, note, print_scores, print_slips
from jaxsar.io.files import check_output, write_bytes


def demo(out: Annotated[Path, Option(metavar="DIR", help="Where to write the results.")] = Path("jaxsar-demo")) -> None:
    """Project onto a simulated towel under a fan: static, tracked, and forecast."""
    paths = [out / name for name in ("stage.gif", "errors.png", "markers.csv", "towel.jaxsar", "projector.toml")]
    animation, plot, markers, model, projector = paths
    for path in paths:
        check_output(path)

    import jaxsar
    from jaxsar.io.images import gif_bytes
    from jaxsar.plots.figures import plot_errors
    from jaxsar.projection.comparison import Comparison, TrueCloth
    from jaxsar.reproductions.demo import SHOWN_SECONDS, TOWEL_UNDER_A_FAN, TRAINING_SECONDS, demonstrate

    shape = TOWEL_UNDER_A_FAN.shape
    note(f"Simulating a towel of {shape.rows} x {shape.columns} nodes under a fan")
    _, towel = TOWEL_UNDER_A_FAN.simulate()
    note(f"Fitting a tracker to 20 noisy markers of its first {TRAINING_SECONDS} s")
    with fit_progress() as progress:
        shown = demonstrate(towel, progress)
    delay = f"{1e3 * shown.tracker.horizon:g} ms"
    scores = {name: jaxsar.Score.of(found) for name, found in shown.errors.items()}
    print_scores(f"Forecast error at {delay} over the next {SHOWN_SECONDS} s (simulated)", scores)

    note("Projecting onto it")
    surface = jaxsar.Surface.of(shown.tracker.cloth)
    truth = TrueCloth(towel.times[::5], towel.positions[::5].reshape(-1, shape.rows, shape.columns, 3))
    comparison = Comparison(shown.tracker, shown.playback, surface, truth)
    print_slips(comparison.slips())
    write_bytes(animation, gif_bytes(*comparison.animation(jaxsar.Texture("checker", surface))))
    plot_errors(plot, shown.true_markers, shown.forecast, shown.errors)
    jaxsar.save_projector(projector, comparison.projector)
    jaxsar.write_take(markers, TOWEL_UNDER_A_FAN.measure(towel))
    jaxsar.save_model(model, shown.tracker)
    print(f"Wrote {', '.join(path.name for path in paths)} to {out}. Open {animation} first.")
