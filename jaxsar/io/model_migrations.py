"""Bring the description in a model file of an earlier version up to today's, one version at a time.

To rename or drop a stored class or field, add a step here. A step that a release has shipped never changes.
"""

from collections.abc import Callable
from typing import Any

Fields = dict[str, Any]
Migration = Callable[[str, Fields], tuple[str, Fields]]
"""From a stored module's class name and fields to those of the next version. Its parts are migrated before it."""


def _add_the_learner(kind: str, fields: Fields) -> tuple[str, Fields]:
    if kind == "Cloth":
        return kind, {"flat_positions": None} | fields
    if kind == "ClothTracker":
        # True stands for the pretrained learner. A tracker with no gate is a textbook baseline, and stays one.
        return kind, {"learner": fields["gate"] is not None} | fields
    return kind, fields


def _add_the_origin(kind: str, fields: Fields) -> tuple[str, Fields]:
    if kind == "Cloth":
        return kind, {"material": None, "obstacles": [], "self_collision": None, "origin": [0.0, 0.0, 0.0]} | fields
    return kind, fields


def _add_the_cut(kind: str, fields: Fields) -> tuple[str, Fields]:
    if kind == "ClothTracker":
        return kind, {"artwork": {"base64": ""}, "outline": []} | fields
    # The law of bending for an uneven mesh is right on any mesh.
    added = {"pattern": None, "creases": None, "garment": None, "_is_even": False}
    return kind, added | fields if kind == "Cloth" else fields


MIGRATIONS: tuple[Migration, ...] = (_add_the_learner, _add_the_origin, _add_the_cut)
"""The first leads from version 1 to version 2."""
VERSION = len(MIGRATIONS) + 1


def migrate(description: Any, version: int) -> Any:
    """The description of a model of some `version`, as today's version would have it."""
    if version < 1:
        raise ValueError(f"its version is {version}")
    for migration in MIGRATIONS[version - 1 :]:
        description = _applied(migration, description)
    return description


def _applied(migration: Migration, description: Any) -> Any:
    if isinstance(description, list):
        return [_applied(migration, item) for item in description]
    if not isinstance(description, dict) or "type" not in description:
        return description
    fields = {name: _applied(migration, item) for name, item in description["fields"].items()}
    kind, fields = migration(description["type"], fields)
    return {"type": kind, "fields": fields}
