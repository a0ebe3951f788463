"""The errors that jaxsar raises on purpose."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """The error that jaxsar raises when a file, a flag or an argument cannot be used.

    Its message names the cause and the remedy. A numerical failure in a simulation or a tracker raises no error, and is
    reported in `Step.ok`, `Trajectory.ok` or `Report.status`.
    """


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name before the message of an `InputError` from code that sees only its contents."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
