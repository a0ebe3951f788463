"""Heavy dependencies that only some commands need."""

import contextlib
from collections.abc import Iterator

from jaxsar.core.errors import InputError


@contextlib.contextmanager
def needing(extra: str) -> Iterator[None]:
    """Turn a failed import into a message that names the extra."""
    try:
        yield
    except ImportError as error:
        remedy = f'in the jaxsar folder, run pip install ".[{extra}]"'
        raise InputError(f"this needs jaxsar's {extra} extra ({error}); {remedy}") from None
