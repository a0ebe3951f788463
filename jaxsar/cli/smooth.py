"""`jaxsar smooth`."""

from pathlib import Path
from typing import Annotated, cast

from typer import Option

from jaxsar.cli.display import note
from jaxsar.cli.takes import AnyTake, FrameRate, Unit
from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs


def smooth(
    take: AnyTake,
    out: Annotated[
        Path, Option(metavar="OUT.csv", help="The CSV file to write, with the smoothed positions of the markers.")
    ],
    motion: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Which of position, velocity or acceleration is taken to wander at random. The likeliest is chosen "
            "unless given.",
        ),
    ] = None,
    q: Annotated[
        float | None,
        Option(
            "--q",
            metavar="VARIANCE",
            help="The process noise: the variance, in SI units, that each frame adds to the quantity that --motion "
            "names. Less is smoother.",
        ),
    ] = None,
    r: Annotated[
        float | None,
        Option(
            "--r",
            metavar="VARIANCE",
            help="The measurement noise: the variance of a measured coordinate, in square metres. More is smoother.",
        ),
    ] = None,
    causal: Annotated[bool, Option("--causal", help="Use no later frames, as a live filter would.")] = False,
    max_gap: Annotated[
        float, Option(metavar="SECONDS", help="The longest gap in a marker's path that is filled.")
    ] = 1.0,
    unit: Unit = None,
    frame_rate: FrameRate = None,
) -> None:
    """Smooth each marker and fill its gaps. Noise that is not given is tuned by likelihood."""
    outputs.claim(out, kinds.TAKE)

    import numpy as np

    import jaxsar
    from jaxsar.takes.point_tracker import Motion
    from jaxsar.tracking.layout.unlabelled import swaps_columns

    recording = jaxsar.read_take(take, unit=unit, frame_rate=frame_rate)
    if swaps_columns(recording):
        raise InputError(
            f"the points of {take} change columns from row to row, so they have no paths to smooth; label them"
        )
    interval = recording.usual_interval()
    tracker = jaxsar.fit_points(
        recording,
        cast(Motion, motion and motion.lower()),
        process=None if q is None else q / interval,
        measurement=r,
        max_gap=max_gap,
    )
    result = tracker.run(recording) if causal else tracker.smooth(recording)
    jaxsar.write_take(out, result)
    q, r = interval * float(np.median(tracker.process)), float(np.median(tracker.measurement))
    print(f"--motion {tracker.motion} --q {q:.3g} --r {r:.3g}  (the median over the markers)")
    missing, left = (int((~each.seen()).sum()) for each in (recording, result))
    note(f"Filled {missing - left} of {missing} missing samples, and wrote {out}")
