"""The errors that jaxsar raises on purpose."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """A file, a flag or an argument cannot be used. The message names the cause and the remedy."""


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name before the message of an `InputError` from code that sees only its contents."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
