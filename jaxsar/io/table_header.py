"""Tell from a marker table's titles which columns hold its clock and its points, and in what units."""

import itertools
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from jaxsar.core.errors import InputError
from jaxsar.io import cells
from jaxsar.io.files import MAX_LINE_CHARACTERS, PathLike
from jaxsar.io.table import MAX_TITLE_LINES
from jaxsar.io.units import length_unit, time_unit

_BRACKETED = r"\s*[(\[\uff08\uff3b]\s*(?P<unit>[^()\[\]]*?)\s*[)\]\uff09\uff3d]"
_UNIT = rf"(?:{_BRACKETED}|[_ ](?P<suffix>[cmnu\u03bc]?[ms]|secs?|seconds))?"
_TIME = re.compile(rf"[#%_ ]*(?:t|frame_time|time(?:[_ ]?stamp)?){_UNIT}")
_ROS_STAMP, _ROS_TIME = re.compile(r"(?:.*[./])?header[./]stamp"), ("%time", "__time")
_FRAME = re.compile(r"[#% ]*(?:fnum|sync_index|frames?(?:[_ ]?(?:#|no\.?|number|index|idx))?)")
_COORDINATE = re.compile(rf"(?:(?P<name>.+)[_ ./])?(?P<axis>[wxyz]){_UNIT}", re.IGNORECASE | re.DOTALL)
_ROS_POINT = re.compile(r"(.*[./])?(position|translation|point|points?\d+|field)")
_ROTATION = re.compile(r"(^|[\W_])q($|[\W_])|quat|rot|orient|attitude", re.IGNORECASE)
# Anipose writes these beside its points.
_ANIPOSE = re.compile(r".+_(error|ncams|score)|m_[0-2]{2}|center_[0-2]")
_OTHER_AXES = ("p{}", "t{}", "pos{}", "{}_coord")
_IDENTITY = re.compile(r"id|name|label|model|individual|bodypart|(object|(key)?point|marker|landmark)([_ ](id|name))?")
_NAMED_IN_A_WARNING = 5


class Header(NamedTuple):
    line: int
    delimiter: str
    titles: list[str]
    clocks: dict[str, int]
    """The columns that it has of "time", of "stamp", which is a ROS message's own time, and of "frame"."""
    names: tuple[str, ...]
    coordinates: list[int]
    units: dict[int, str]
    """By column, as far as the titles give them."""
    identities: list[int]
    """In a table with a row for each point of each frame, the columns that say which point it is."""


def find_header(lines: Iterator[str], path: PathLike) -> Header:
    above, number = list[str](), 0
    while number < MAX_TITLE_LINES and (line := next(lines, None)) is not None:
        number += 1
        # A quoted name may hold line breaks.
        while line.startswith("time,") and line.count('"') % 2 and len(line) < MAX_LINE_CHARACTERS:
            line, number = line + next(lines, '"'), number + 1
        for delimiter in cells.DELIMITERS:
            titles = _with_plain_axes(_titles([*above, line], delimiter))
            axes = {match["axis"].lower() for match in map(_COORDINATE.fullmatch, titles) if match and match["name"]}
            keys = [cells.key(title) for title in titles]
            is_timed = any(map(_clock, keys)) and (axes or {"x", "y", "z"} <= {key[:1] for key in keys})
            if is_timed or axes >= set("xyz"):
                return Header(number, delimiter, titles, *_read_titles(titles, f"{path}, line {number}"))
        above = [*above[-1:], line] if line.strip() else above
    raise InputError(
        f"{path} has no header line like time,NAME_x,NAME_y,NAME_z,... and is no Motive CSV, C3D, TRC, Qualisys TSV "
        "or Vicon CSV; export it in one of these formats, with its header"
    )


def _titles(lines: list[str], delimiter: str) -> list[str]:
    """Those of the last line. DeepLabCut spreads them over rows of individuals, body parts and axes."""
    titles = [cells.label(title) for title in cells.split(lines[-1], delimiter)]
    if not titles or cells.key(titles[0]) != "coords":
        return titles
    rows = [cells.split(line, delimiter) for line in lines[:-1]]
    names = [row[1:] for row in rows if row and cells.key(row[0]) in ("individuals", "bodyparts")]
    columns = zip(titles[1:], *names, strict=False)
    return ["frame", *(f"{':'.join(map(cells.label, name))}_{axis}" if axis else "" for axis, *name in columns)]


def _with_plain_axes(titles: list[str]) -> list[str]:
    """px, py and pz, or the like, become x, y and z."""
    bare = [re.split(r"\s*[(\[]", cells.key(title))[0] for title in titles]
    for form in _OTHER_AXES if "x" not in bare else ():
        if (axes := {form.format(axis): axis for axis in "xyz"}).keys() <= set(bare):
            pairs = zip(titles, bare, strict=True)
            return [axes[key] + title[len(key) :] if key in axes else title for title, key in pairs]
    return titles


def _clock(key: str) -> str | None:
    kinds = (("time", _TIME), ("stamp", _ROS_STAMP), ("frame", _FRAME))
    return next((kind for kind, pattern in kinds if pattern.fullmatch(key)), None)


def _read_titles(
    titles: list[str], where: str
) -> tuple[dict[str, int], tuple[str, ...], list[int], dict[int, str], list[int]]:
    keys, clocks, units = [cells.key(title) for title in titles], dict[str, int](), dict[int, str]()
    points: dict[str, dict[str, int]] = {}
    # Of several clocks, the one that is called "time" counts.
    plain = [column for column, key in enumerate(keys) if re.match(r"\W*time\b(?! stamp)", key) and _clock(key)]
    if len(plain) > 1:
        raise InputError(f"{where}: the column {titles[plain[1]]!r} appears twice; keep one column of times")
    for column in sorted(range(len(keys)), key=lambda column: column not in plain):
        if kind := _clock(keys[column]):
            clocks.setdefault(kind, column)
        match = _TIME.fullmatch(keys[column]) if kind else _COORDINATE.fullmatch(titles[column])
        if match and (unit := match["unit"] or match["suffix"]):
            units[column] = unit
        if match and not kind:
            axes = points.setdefault(cells.from_name(match["name"] or ""), {})
            if axes.setdefault(match["axis"].lower(), column) != column:
                raise InputError(f"{where}: the column {titles[column]!r} appears twice; give each marker its own name")
    if (time := clocks.get("time")) is not None and time in units and not time_unit(units[time]):
        raise InputError(f"{where}: the column {titles[time]!r} is in {units[time]}; convert it to seconds")
    is_ros = "stamp" in clocks or any(key in _ROS_TIME for key in keys)
    points = _positions(points, units, is_ros)
    for name, axis in itertools.product(points or [""], "xyz"):
        if axis not in points.get(name, ()):
            raise InputError(f"{where}: there is no column {name or 'NAME'}_{axis}; each marker needs x, y and z")
    coordinates = [points[name][axis] for name in points for axis in "xyz"]
    identities = [column for column, key in enumerate(keys) if list(points) == [""] and _IDENTITY.fullmatch(key)]
    if "%time" in keys:
        units |= {clocks[kind]: "ns" for kind in ("time", "stamp") if kind in clocks}
    if is_ros:
        units |= dict.fromkeys(coordinates, "m")
    else:
        used = {*clocks.values(), *coordinates, *identities}
        others = [title for column, title in enumerate(titles) if title and column not in used]
        _warn_of([title for title in others if "fnum" not in keys or not _ANIPOSE.fullmatch(cells.key(title))], where)
    return clocks, tuple(points), coordinates, units, identities


def _positions(points: dict[str, dict[str, int]], units: dict[int, str], is_ros: bool) -> dict[str, dict[str, int]]:
    """A pose's quaternion, velocity and the like have an x, a y and a z too."""

    def is_position(name: str, axes: dict[str, int]) -> bool:
        if is_ros:
            return bool(_ROS_POINT.fullmatch(name.lower())) and "w" not in axes
        lengths = all(length_unit(units[column]) for column in axes.values() if column in units)
        is_quaternion = "w" in axes and (not name or _ROTATION.search(name))
        return lengths and not is_quaternion and set(axes) != {"w"} and (bool(name) or len(axes) == 3)

    kept = {name: axes for name, axes in points.items() if is_position(name, axes)}
    return kept or ({} if is_ros else {name: axes for name, axes in points.items() if set(axes) != {"w"}})


def _warn_of(others: list[str], where: str) -> None:
    if others:
        more = len(others) - _NAMED_IN_A_WARNING
        listed = ", ".join(map(repr, others[:_NAMED_IN_A_WARNING])) + f" and {more} more" * (more > 0)
        warnings.warn(f"{where}: these columns are no time or position, and are left out: {listed}.", stacklevel=2)
