"""`jaxsar demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxsar.cli.display import note, print_scores, print_slips
from jaxsar.cli.flags import positive, refuse_given
from jaxsar.cli.show import Duration, perform
from jaxsar.io import kinds, outputs


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder in which to write the results.")] = Path("jaxsar-demo"),
    live: Annotated[
        bool,
        Option(
            "--live", help="Run a live show on a replay of the towel instead, with the operator's page in the browser."
        ),
    ] = False,
    duration: Duration = None,
    film: Annotated[
        bool, Option("--film", help="Write a camera's video of the towel, with dots on it, to try tracking on.")
    ] = False,
    depth: Annotated[
        bool, Option("--depth", help="Write a depth camera's film of the plain towel, and pairs for a projector.")
    ] = False,
    costume: Annotated[
        bool, Option("--costume", help="Project onto a skirt on a dancer, in place of the towel.")
    ] = False,
) -> None:
    """Project onto a simulated towel under a fan, or a dancer's skirt: static, tracked, and forecast."""
    positive(duration=duration)
    if costume:
        refuse_given("does not go with --costume", live=live, duration=duration, film=film, depth=depth)
        return _costume(out / "costume")
    if live:
        refuse_given("does not go with --live", film=film, depth=depth)
        return _live(out / "live", duration)
    refuse_given("needs --live", duration=duration)
    if depth:
        refuse_given("does not go with --depth", film=film)
        return _depth(out / "depth", *outputs.claim_folder(out, "depth.yml", "pairs.csv"))
    if film:
        return _film(*outputs.claim_folder(out, "towel.mp4", "camera.yml", "projector.toml"))
    paths = outputs.claim_folder(out, "stage.gif", "errors.png", "markers.csv", "towel.jaxsar", "projector.toml")
    animation, plot, markers, model, projector = paths

    import jaxsar
    from jaxsar.experiments.demo import SHOWN_SECONDS, TOWEL_UNDER_A_FAN, demonstrate
    from jaxsar.io.images import gif_bytes
    from jaxsar.render.plots.figures import plot_errors
    from jaxsar.render.stage.comparison import Comparison, TrueCloth

    shape = TOWEL_UNDER_A_FAN.shape
    note(f"Simulating a towel of {shape.rows} x {shape.columns} nodes under a fan")
    _, towel = TOWEL_UNDER_A_FAN.simulate()
    note("Tracking 20 noisy markers on it, with no rehearsal")
    shown = demonstrate(towel)
    delay = f"{1e3 * shown.tracker.horizon:g} ms"
    scores = {name: jaxsar.Score.of(found) for name, found in shown.errors.items()}
    print_scores(f"Forecast error at {delay} over the last {SHOWN_SECONDS} s (simulated)", scores)

    note("Projecting onto it")
    surface = jaxsar.Surface.of(shown.tracker.cloth)
    # The first frame, at rest, tells where the cloth's front is.
    frames = [0, *range(len(towel) - len(shown.true_markers), len(towel), 5)]
    truth = TrueCloth(towel.times[frames], towel.positions[frames].reshape(-1, shape.rows, shape.columns, 3))
    comparison = Comparison(shown.tracker, shown.playback, surface, truth)
    print_slips(comparison.slips(most_moments=70))
    outputs.write_bytes(animation, kinds.GIF, gif_bytes(*comparison.animation(jaxsar.Texture("checker", surface))))
    plot_errors(plot, shown.true_markers, shown.forecast, shown.errors)
    jaxsar.save_projector(projector, comparison.projector)
    jaxsar.write_take(markers, TOWEL_UNDER_A_FAN.measure(towel))
    jaxsar.save_model(model, shown.tracker)
    print(f"Wrote {', '.join(path.name for path in paths)} to {out}. Open {animation} first.")


def _costume(folder: Path) -> None:
    names = "stage.gif", "skirt.obj", "markers.csv", "truth.csv", "front.toml", "left.toml", "right.toml"
    animation, mesh, markers, truth, *projectors = paths = outputs.claim_folder(folder, *names)

    import numpy as np

    import jaxsar
    from jaxsar.experiments.demo_costume import MARKERS, dance
    from jaxsar.io.images import gif_bytes
    from jaxsar.io.sheets import obj_text
    from jaxsar.render.stage.comparison import Comparison
    from jaxsar.render.stage.stage import facing_projector

    note("Simulating a skirt on a dancer, which takes about a minute")
    shown = dance()
    note(f"Tracking {MARKERS} noisy markers on it, with no rehearsal and with the far ones hidden")
    tracker = jaxsar.ClothTracker(jaxsar.find_layout(shown.markers[:1], garment=shown.skirt).cloth())
    surface = jaxsar.Surface.of(tracker.cloth)
    cloth = shown.true_cloth(surface)
    comparison = Comparison(tracker, jaxsar.Playback(tracker, shown.markers), surface, cloth)
    print_slips(comparison.slips())
    outputs.write_bytes(animation, kinds.GIF, gif_bytes(*comparison.animation(jaxsar.Texture("checker", surface))))
    outputs.write_text(mesh, kinds.OBJ, obj_text(surface._topology, cloth.sheets[0]))
    jaxsar.write_take(markers, shown.markers)
    jaxsar.write_take(truth, jaxsar.Take(cloth.times, shown.nodes.at(cloth.times)))
    for path, degrees in zip(projectors, (0, -120, 120), strict=True):
        jaxsar.save_projector(path, facing_projector(cloth.sheets, "y", np.radians(degrees)))
    print(f"Wrote {', '.join(path.name for path in paths)} to {folder}. Open {animation} first.")


def _film(video: Path, calibration: Path, projector: Path) -> None:
    from jaxsar.experiments.demo_film import GRID, SIZE, write_film

    note("Simulating and filming a towel under a fan")
    write_film(video, calibration, projector)
    print(f"Wrote {video}, {calibration} and {projector}.")
    print("The dots have --grid {}x{} and --size {}x{}.".format(*GRID, *SIZE))


def _depth(folder: Path, calibration: Path, pairs: Path) -> None:
    held = outputs.hold(outputs.claim_new_folder(folder))

    from jaxsar.experiments.demo_depth import PROJECTOR_SIZE, RATE, TOWEL_UNDER_A_FAN, write_depth_film

    note("Simulating and filming a towel under a fan")
    with outputs.filling(held) as scratch:
        write_depth_film(scratch, calibration, pairs)
    shape = TOWEL_UNDER_A_FAN.shape
    print(f"Wrote {folder}, with --size {shape.width}x{shape.height} and --frame-rate {RATE}, and {calibration}.")
    print("Wrote {}, for a projector of --size {}x{}.".format(pairs, *PROJECTOR_SIZE))


def _live(folder: Path, duration: float | None) -> None:
    """A show file that is there already is kept, with what was tuned in it."""
    from jaxsar.core.backend import prepare_for_frames
    from jaxsar.show.settings import Settings

    prepare_for_frames(cloths=1)
    if not (file := folder / "show.toml").exists():
        from jaxsar.experiments.demo import write_show

        # A job of its own, because the show then reads these files.
        with outputs.job():
            outputs.claim_folder(folder, file.name, "towel.jaxsar", "markers.csv", "projector.toml")
            note("Simulating a towel under a fan")
            write_show(file)
        note(f"Wrote {file}, which jaxsar show can run too")
    perform(Settings(file), duration, windows=None)
