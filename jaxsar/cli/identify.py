"""`jaxsar compress` and `jaxsar identify`."""

import enum
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxsar.cli import films
from jaxsar.cli.display import fit_progress, note
from jaxsar.cli.fit import Grid, Pinned, Up, layout_flags
from jaxsar.cli.flags import given, positive, refuse_given, two_numbers
from jaxsar.cli.takes import FrameRate, Unit
from jaxsar.core.errors import InputError, naming
from jaxsar.io import kinds, outputs

if TYPE_CHECKING:
    from jaxsar import Cloth, Identification, Take
    from jaxsar.fitting.identification.methods import Search
    from jaxsar.vision.filming import Filming

_ANNEALING_STEPS = 10  # with --mesh, where each runs the takes forty times
_THESIS_STEP = 0.005


class Method(enum.StrEnum):
    gradient = "gradient"
    annealing = "annealing"
    gauss_newton = "gauss-newton"


Out = Annotated[
    Path, Option(metavar="MODEL", help="The model file to write, which jaxsar track and jaxsar live can use.")
]
How = Annotated[Method, Option(case_sensitive=False, help="The method that searches for the parameters.")]
Steps = Annotated[
    int | None,
    Option(metavar="N", min=1, help="The number of steps of the search. Each method has a default of its own."),
]
Table = Annotated[
    Path | None, Option(metavar="FILE.csv", help="Write a table of each parameter and its uncertainty to this file.")
]


def compress(
    config: Annotated[
        Path,
        Argument(
            metavar="CONFIG",
            help="A TOML file that describes the fine cloth and the coarse one, such as "
            "configs/thesis-compression.toml.",
        ),
    ],
    out: Out,
    method: How = Method.gradient,
    steps: Steps = None,
    parameters: Table = None,
) -> None:
    """Fit every spring, damper and mass of a coarse cloth, so that it moves like a fine one."""
    outputs.claim(out, kinds.MODEL)
    outputs.claim(parameters, kinds.PARAMETERS)

    from jaxsar.experiments.configs.compression import CompressionConfig, rms_on
    from jaxsar.io.config import load_config

    settings = load_config(config, CompressionConfig)
    note("Simulating the fine cloth")
    with naming(config):
        target, check = settings.target(), settings.check_target()
    with fit_progress() as progress:
        found = settings.compress(target, _search(method, steps), progress)
    _finish(found, rms_on(found, check), out, parameters, ())


def identify(
    takes: Annotated[
        list[Path],
        Argument(
            metavar="TAKE...",
            help="One take (a recording of markers) of the cloth being let go or, with --mesh, one or more takes of "
            "it in any motion. With --camera, a take is one video or folder for each camera.",
        ),
    ],
    out: Annotated[
        Path,
        Option(
            metavar="FILE", help="The file to write, which is a model or, with --mesh, a config for jaxsar simulate."
        ),
    ],
    start: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="The time in the take at which the cloth is let go. It is the take's start unless given.",
        ),
    ] = None,
    duration: Annotated[
        float, Option(metavar="SECONDS", help="How much of the take to match, from --start on.")
    ] = 10.0,
    check: Annotated[
        Path | None,
        Option(
            metavar="TAKE", help="Score the result on this other take, in which no outside force may act on the cloth."
        ),
    ] = None,
    grid: Grid = None,
    pinned: Pinned = None,
    up: Up = None,
    config: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A TOML config, as for jaxsar fit, which gives the material that the search starts from.",
        ),
    ] = None,
    method: How = Method.gradient,
    steps: Steps = None,
    parameters: Table = None,
    mesh: Annotated[
        str | None,
        Option(
            metavar="ROWSxCOLS",
            help="Fit a fabric's physical parameters instead, by simulating a mesh of this many nodes.",
        ),
    ] = None,
    cameras: films.Cameras = None,
    size: films.Size = None,
    artwork: films.Artwork = None,
    depth: films.Depth = False,
    unit: Unit = None,
    frame_rate: FrameRate = None,
) -> None:
    """Fit every spring, damper and mass to a drop test or, with --mesh, a fabric's parameters to any motion."""
    positive(duration=duration)
    outputs.claim(out, kinds.MODEL if mesh is None else kinds.FABRIC)
    outputs.claim(parameters, kinds.PARAMETERS)
    flags = layout_flags(grid, pinned, up)
    shape = None if mesh is None else two_numbers("--mesh", mesh, "ROWSxCOLS, such as 11x11")
    filming = films.filming(cameras, takes, size=size, print=artwork, depth=depth)
    if shape is None and len(takes) > len(cameras or takes[:1]):
        raise InputError("a drop test is one take; to fit a fabric to several, give --mesh")

    from jaxsar.core.backend import prepare_for_batches

    prepare_for_batches()

    import numpy as np

    import jaxsar
    from jaxsar.experiments.configs.fit import FitConfig
    from jaxsar.experiments.configs.material import INTEGRATORS
    from jaxsar.io.config import load_config

    settings = load_config(config, FitConfig) if config else FitConfig()
    settings.check_for_identify(on_mesh=shape is not None)
    known, paths = settings.layout.model_dump(exclude_none=True) | flags, [*takes, *filter(None, [check])]
    if filming:
        refuse_given("is not for videos", unit=unit)
        filming.grid, filming.up = known.get("grid"), known.get("up")
        (rows, columns), (recordings, upwards) = (
            filming.sheet(None).grid,
            _filmed(filming, paths, frame_rate, bool(shape)),
        )
        known = {"pinned": range(columns)} | known | {"grid": (rows, columns), "up": upwards}
        if depth and settings.material.hem is None:
            settings = settings.model_copy(update={"material": settings.material.model_copy(update={"hem": 0.0})})
    else:
        recordings = [jaxsar.read_take(path, unit=unit, frame_rate=frame_rate) for path in paths]
    other = recordings.pop() if check else None
    layout = jaxsar.find_layout(recordings, **known)
    parts = [_part(take, start, duration) for take in layout.takes]
    if shape is not None:
        from jaxsar.cli.identify_fabric import identify_on_mesh

        note(f"{sum(map(len, parts))} frames of {layout!r}")
        markers = layout.cloth()
        other = other and _in_order(markers, other, parts[0].names)
        skipped = parts[0].times[0] - layout.takes[0].times[0]
        search = jaxsar.Annealing(steps or _ANNEALING_STEPS, 4) if method == Method.annealing else steps
        return identify_on_mesh(markers, parts, skipped, other, shape, settings, search, out, parameters)
    cloth, recording = settings.starting_cloth(layout), parts[0]
    # The midpoint rule keeps every tremor of a slack spring alive, and a long gradient drowns in them.
    told = "integrator" in settings.tracker.model_fields_set
    usual = "backward-euler" if cloth.material is None else "verlet"
    integrator = INTEGRATORS[settings.tracker.integrator if told else usual]()
    substeps = int(np.ceil(recording.usual_interval() / (settings.tracker.max_step or _THESIS_STEP) - 0.01))
    with fit_progress() as progress:
        found = jaxsar.identify(
            cloth,
            recording,
            _search(method, steps),
            integrator=integrator,
            substeps=substeps,
            progress=progress,
        )
    checked = found.rms_on(_in_order(cloth, other, recording.names)) if other else None
    _finish(found, checked, out, parameters, recording.names)


def _filmed(
    filming: "Filming", paths: list[Path], frame_rate: float | None, may_turn: bool
) -> tuple[list["Take"], str]:
    """The takes, and the axis that points up in them."""
    import numpy as np
    from scipy.spatial.transform import Rotation

    from jaxsar.optics.world import is_placed

    placed, count = is_placed(filming.cameras()[0]), len(filming.calibrations)
    if not (placed or may_turn):
        raise InputError("a drop test needs a camera that is placed in the world; place it, or give --mesh")
    read = [
        films.read(filming, paths[at : at + count], None, frame_rate=frame_rate) for at in range(0, len(paths), count)
    ]
    cloth, takes = read[0][0].cloth, [take for _, take in read]
    if placed and np.max(cloth.upwards[1:]) > 0.99:
        return takes, cloth.up
    note("The camera's world has no y or z that is up, so gravity is taken to point as the cloth hangs on average.")
    means = np.nanmean(np.concatenate([take.positions for take in takes]), axis=0)
    top = means[list(cloth.pinned)]
    sides = [np.nanmean(top, axis=0) - np.nanmean(means, axis=0), top[-1] - top[0]]
    turn = Rotation.align_vectors([[0, 1, 0], [1, 0, 0]], sides, [np.inf, 1])[0].as_matrix()
    return [replace(take, positions=take.positions @ turn.T) for take in takes], "y"


def _in_order(cloth: "Cloth", take: "Take", names: tuple[str, ...]) -> "Take":
    from jaxsar import ClothTracker

    return ClothTracker(replace(cloth, obstacles=()), marker_names=names).in_marker_order(take)


def _part(take: "Take", start: float | None, duration: float) -> "Take":
    begin = take.times[0] if start is None else start
    first, last = take.times.searchsorted([begin - 1e-9, begin + duration])
    if first >= last:
        raise InputError(
            f"{take.source} runs from {take.times[0]:g} to {take.times[-1]:g} s; give a --start within that"
        )
    return take[first:last]


def _search(method: Method, steps: int | None) -> "Search":
    import jaxsar

    kinds = {
        Method.gradient: jaxsar.GradientDescent,
        Method.annealing: jaxsar.Annealing,
        Method.gauss_newton: jaxsar.GaussNewton,
    }
    return kinds[method](**given(steps=steps))


def _finish(
    found: "Identification", other: tuple[float, float] | None, out: Path, table: Path | None, names: tuple[str, ...]
) -> None:
    import jaxsar
    from jaxsar.io.columns import write_rows
    from jaxsar.tracking.tracker import MAX_DENSE_MARKERS

    # The parameters make up for the integrator's own damping at this step.
    step = round(float(found.matching.dt) / found.matching.substeps, 6)
    options = {"integrator": found.matching.integrator, "max_step": max(step, 0.001), "marker_names": names}
    # Only a dense filter uses what was identified. The model of a larger cloth is for simulating.
    if found.cloth.mesh.node_count <= MAX_DENSE_MARKERS:
        tracker = jaxsar.ClothTracker(found.cloth, jaxsar.ExtendedKalman(), **options)
    else:
        # With no original, a copy counts as a stored model, which may hold what its filter does not use.
        bare = jaxsar.ClothTracker(replace(found.cloth, obstacles=()))
        tracker = replace(bare, cloth=found.cloth, _original=None, **options)
    jaxsar.save_model(out, tracker)
    first, last = found.costs[[0, -1]]
    print(f"{'':32}{'before':>10}{'after':>10}\n{'cost':32}{first:>10.4g}{last:>10.4g}")
    for title, pair in (("fitted", (found.matching.rms(first), found.matching.rms(last))), ("other", other)):
        if pair:
            print(f"{f'RMS mm on the {title} motion':32}{1e3 * pair[0]:>10.2f}{1e3 * pair[1]:>10.2f}")
    if table:
        doubts = jaxsar.parameter_doubts(found)
        vague = set(doubts.undetermined)
        rows = [(*row, "no" if row[0] in vague else "yes") for row in zip(*doubts[:3], strict=True)]
        write_rows(table, ["parameter", "value", "relative_sd", "determined"], rows, digits=5)
        print(f"This motion leaves {len(vague)} of {len(rows)} parameters undetermined; see {table}.")
        if doubts.scale_is_free:
            print("Scaling every mass, spring and damper together changes nothing, so only their ratios are known.")
    note(f"Wrote {out}")
