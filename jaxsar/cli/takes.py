"""`jaxsar info` and `jaxsar convert`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsar.cli.display import note, printable
from jaxsar.io import kinds, outputs

_MARKERS_LISTED = 400
AnyTake = Annotated[
    Path,
    Argument(
        metavar="TAKE",
        help="A take, which is a recording of markers: jaxsar's own CSV marker table, or a Motive CSV, C3D, TRC, "
        "Qualisys TSV or Vicon CSV file.",
    ),
]
Unit = Annotated[
    str | None, Option(metavar="m|cm|mm", help="The unit of the take's lengths, if its file names none or a wrong one.")
]
FrameRate = Annotated[
    float | None, Option(metavar="HZ", help="The frame rate of the recording, if it has no times or wrong ones.")
]


def info(take: AnyTake, unit: Unit = None, frame_rate: FrameRate = None) -> None:
    """Say what a take (a recording of markers) holds: its format, frames, rate, markers and gaps."""
    import numpy as np

    from jaxsar.io.clocks import mean_rate
    from jaxsar.io.takes import read_take_file
    from jaxsar.tracking.layout.unlabelled import looks_unlabelled

    recording, format, unit, _ = read_take_file(take, unit, frame_rate)
    times, seen, interval = recording.times, recording.seen(), recording.usual_interval()
    pauses = int((np.diff(times) > 1.5 * interval).sum())
    facts = {
        "format": printable(f"{format}, in {unit}"),
        "frames": f"{len(times)}, from {times[0]:.10g} to {times[-1]:.10g} s",
        "rate": f"{mean_rate(times):.5g} Hz" + f", with {pauses} longer steps" * bool(pauses)
        if len(times) > 1
        else "unknown",
        "markers": f"{recording.marker_count}, at most {seen.sum(axis=1).max()} at once"
        + "; they look unlabelled" * looks_unlabelled(recording),
        "missing": f"{100 * (1 - seen.mean()):.1f} % of samples",
    }
    if seen.any():
        low, high = np.nanmin(recording.positions, axis=(0, 1)), np.nanmax(recording.positions, axis=(0, 1))
        facts["extent"] = (
            ", ".join(f"{axis} {a:.3f} to {b:.3f}" for axis, a, b in zip("xyz", low, high, strict=True)) + " m"
        )
    print("\n".join(f"{name:<9}{fact}" for name, fact in facts.items()))
    print(f"\n{'marker':>6}  {'seen':>7}  name")
    for index, name in enumerate(recording.names[:_MARKERS_LISTED]):
        print(f"{index:>6}  {100 * seen[:, index].mean():>5.1f} %  {printable(name)}")
    if recording.marker_count > _MARKERS_LISTED:
        print(f"and {recording.marker_count - _MARKERS_LISTED} more")


def convert(
    take: AnyTake,
    out: Annotated[
        Path,
        Argument(metavar="OUT.csv", help="The marker table to write, which is a CSV file with a row for each frame."),
    ],
    unit: Unit = None,
    frame_rate: FrameRate = None,
) -> None:
    """Write a take as a marker table in metres, with its markers, their order and its axes unchanged."""
    outputs.claim(out, kinds.TAKE)

    import jaxsar

    recording = jaxsar.read_take(take, unit=unit, frame_rate=frame_rate)
    jaxsar.write_take(out, recording)
    note(f"Wrote {len(recording)} frames of {recording.marker_count} markers to {out}")
