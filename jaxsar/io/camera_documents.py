"""A calibration file's syntax, whether YAML, JSON, XML, TOML or ROS's INI, as one tree of tables, lists and text."""

import re
import tomllib
from typing import Any
from xml.etree import ElementTree

import yaml

from jaxsar.core.errors import InputError
from jaxsar.io.files import PathLike, text_lines

MAX_CAMERA_BYTES = 2_000_000
_LIST = re.compile(r"(?<=\[)[-+\deE,;\s]+(?=\])")


def read_document(path: PathLike) -> Any:
    with text_lines(path, MAX_CAMERA_BYTES) as lines:
        text = "".join(lines).replace("\N{NO-BREAK SPACE}", " ").expandtabs(2)
    text = _LIST.sub(_with_decimal_points, text)
    try:
        if text.lstrip().startswith("<"):
            return _from_xml(ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?>", "", text)))
        if re.search(r"(?mi)^ *camera matrix *$", text):
            return _from_ini(text)
        if re.search(r"(?m)^ *\w+ *= *\[", text):
            return tomllib.loads(text)
        # OpenCV's first line is not valid YAML. This loader builds only text, lists and tables, whatever the tags say.
        return next(filter(None, yaml.load_all(re.sub(r"(?m)^%YAML.*$", "", text), yaml.BaseLoader)), None)
    except (yaml.YAMLError, ElementTree.ParseError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML, XML or TOML: {' '.join(str(error).split())[:200]}") from None


def _with_decimal_points(match: re.Match[str]) -> str:
    """[0,12, 0,05] holds two numbers, since spaces show which commas part them."""
    parts = re.split(r",\s+|;\s*", match[0].strip())
    if len(parts) < 2 or any(part.count(",") > 1 for part in parts):
        return match[0]
    return ", ".join(re.sub(r"(?<=\d),(?=\d)", ".", part) for part in parts)


def _from_xml(element: ElementTree.Element) -> Any:
    return {child.tag: _from_xml(child) for child in element} if len(element) else (element.text or "").strip()


def _from_ini(text: str) -> dict[str, Any]:
    """The oST format of ROS's calibrator. Each camera has an [image] section, and then one with its name."""
    cameras, table, key = {}, dict[str, str](), ""
    for line in filter(None, (line.partition("#")[0].strip() for line in text.splitlines())):
        if line.lower() == "[image]":
            table = {}
        elif line.startswith("["):
            cameras[line.strip("[]")] = table
        elif line[0].isalpha():
            key = line
        else:
            table[key] = f"{table.get(key, '')} {line}"
    return cameras
