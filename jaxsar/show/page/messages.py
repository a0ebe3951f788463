"""A show's status and its controls, as the page's script takes them."""

import base64
import functools
import json
from typing import Any

import numpy as np

from jaxsar.render.projection.framing import FITS
from jaxsar.show.show_file import ClothTable, ProjectorTable, ShowFile
from jaxsar.show.status import ShowStatus, colour_of

_SIDES = "top", "right", "bottom", "left"


def as_json(title: str, status: ShowStatus) -> str:
    cloths = {name: each._asdict() for name, each in status.cloths.items()}
    projectors = {
        name: each._asdict() | {"picture": base64.b64encode(each.picture).decode()}
        for name, each in status.projectors.items()
    }
    controls = {"/".join(key): value for key, value in status.controls.items()}
    whole = {"title": title, "controls": controls, "cloths": cloths, "projectors": projectors, "panel": _panel(status)}
    return json.dumps(status._asdict() | whole, default=lambda array: np.nan_to_num(array).round(4).tolist())


def _panel(status: ShowStatus) -> list[dict[str, Any]]:
    """Its sections. A control's key counts from its section's."""
    show = [
        {"key": "faded", "label": "Fade", "kind": "pair", "options": [[True, "Out"], [False, "In"]]},
        _number(ShowFile, "brightness", "Brightness, %", 100, 5),
        _number(ShowFile, "delay", "Delay, ms", 1000, 1),
        {"key": "compensation", "label": "Compensation", "kind": "switch"},
        _number(ShowFile, "fade_after", "Hold if lost, s", 1, 0.5),
        _number(ShowFile, "fade_time", "Fade time, s", 1, 0.1),
    ]
    cloth = [
        {"key": "picture", "label": "Picture", "kind": "choice", "options": "pictures"},
        {"key": "fit", "label": "Fit", "kind": "choice", "options": FITS},
        {"key": "rotate", "label": "Rotate, degrees", "kind": "choice", "options": [0, 90, 180, 270]},
        {"key": "mirror", "label": "Mirror", "kind": "switch"},
        *(_number(ClothTable, "margins", f"Margin {side}, mm", 1000, 5, at) for at, side in enumerate(_SIDES)),
        *(_number(ClothTable, "crop", f"Crop {side}, %", 100, 1, at) for at, side in enumerate(_SIDES)),
    ]
    projector = [
        {"key": "on", "label": "On", "kind": "switch"},
        *(
            _number(ProjectorTable, "turn", f"Turn {way}, degrees", 1, 0.02, at)
            for at, way in enumerate(("right", "up", "clockwise"))
        ),
        *(
            _number(ProjectorTable, "move", f"Move {way}, mm", 1000, 1, at)
            for at, way in enumerate(("right", "up", "ahead"))
        ),
        _number(ProjectorTable, "zoom", "Zoom", 1, 0.001),
        {
            "kind": "reset",
            "values": {name: ProjectorTable.model_fields[name].default for name in ("turn", "move", "zoom")},
        },
        _number(ProjectorTable, "extra_delay", "Extra delay, ms", 1000, 1),
        _number(ProjectorTable, "gamma", "Gamma", 1, 0.05),
    ]
    source = [
        {"key": "play", "label": "Take", "kind": "choice", "options": "takes"},
        {"key": "paused", "label": "Paused", "kind": "switch"},
        {"key": "position", "label": "Position", "kind": "position"},
    ]
    kinds = (
        ("cloth", status.cloths, cloth),
        ("projector", status.projectors, projector),
        ("source", status.sources, source),
    )
    return [{"kind": "show", "controls": show}] + [
        {"kind": kind, "name": name, "colour": colour_of(kind, at)[1], "controls": controls}
        for kind, names, controls in kinds
        for at, name in enumerate(names)
    ]


def _number(table: Any, key: str, label: str, scale: float, step: float, index: int | None = None) -> dict[str, Any]:
    """`scale` turns the show file's unit into the label's. The limits are the show file's."""
    schema = _schema(table)[key]
    schema = schema if index is None else schema["prefixItems"][index]
    limits = [scale * schema["minimum"], scale * schema.get("maximum", schema.get("exclusiveMaximum"))]
    return {
        "key": key,
        "label": label,
        "kind": "number",
        "scale": scale,
        "step": step,
        "index": index,
        "limits": limits,
    }


@functools.cache
def _schema(table: Any) -> dict[str, Any]:
    return table.model_json_schema()["properties"]
