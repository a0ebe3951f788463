"""The names that capture systems give to markers."""

import re
from collections.abc import Sequence

_NO_NAME = re.compile(r"(unlabell?ed|unidentified).*|marker-\d+|\*\d+", re.IGNORECASE)


def is_nameless(name: str) -> bool:
    """Whether a system gave this name to a point that it could not identify."""
    return _NO_NAME.fullmatch(name) is not None


def columns_by_name(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where each wanted name is, or -1. A stream puts its asset's name first, as in towel:m00, where a file may not."""
    places = {name.partition(":")[2]: at for at, name in enumerate(names)} | {name: at for at, name in enumerate(names)}
    return [places.get(name, -1) for name in wanted]
