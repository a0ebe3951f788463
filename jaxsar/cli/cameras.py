"""`jaxsar cameras`."""

from jaxsar.cli.display import note, printable


def cameras() -> None:
    """List the cameras that are plugged in, by number and by name."""
    from jaxsar.streams.sources.webcam import BY_NAME, plugged_in

    for number, name in (found := plugged_in()):
        print(f"{number:<4}{BY_NAME}{printable(name)}")
    if not found:
        note("No camera is plugged in.")
