"""The kinds of file that jaxsar writes, and how each is told by its first bytes and by its name."""

import re
from pathlib import Path
from typing import NamedTuple

from jaxsar.core.errors import InputError
from jaxsar.io.files import VIDEO_SUFFIXES, PathLike


class Kind(NamedTuple):
    name: str
    start: bytes
    """A pattern that such a file begins with."""
    suffixes: tuple[str, ...] = ()
    """Of those that promise a format, the ones that fit. If there are none, any name will do."""

    def describes(self, head: bytes) -> bool:
        return bool(re.match(rb"(?s)(?:\xef\xbb\xbf)?(?:%b)" % self.start, head))

    def check_name(self, path: PathLike) -> None:
        if self.suffixes and (suffix := Path(path).suffix.lower()) in _FORMATS and suffix not in self.suffixes:
            raise InputError(
                f"{path} would hold {self.name}, which is no {suffix} file; end it with {self.suffixes[0]}"
            )


def table(title: str) -> Kind:
    """One whose header begins with this title."""
    return Kind(f"a table of {title}", rb"(?i:\W*%b)\W" % re.escape(title.encode()), (".csv",))


def image(path: PathLike) -> Kind:
    return JPEG if Path(path).suffix.lower() in JPEG.suffixes else PNG


def view(path: PathLike) -> Kind:
    """Of a simulation in 3-D."""
    for kind in (REPORT, GIF, VIDEO):
        if Path(path).suffix.lower() in kind.suffixes:
            return kind
    raise InputError(f"{path} must end in .html for a page, in .gif, or as a video does, such as in .mp4")


_FORMATS = VIDEO_SUFFIXES | {
    *(".csv", ".tsv", ".trc", ".c3d", ".xls", ".xlsx", ".ods", ".npz", ".npy", ".mat", ".fbx", ".bvh", ".obj"),
    *(".toml", ".yml", ".yaml", ".json", ".xml", ".html", ".htm", ".pdf", ".svg", ".glb", ".gltf", ".py"),
    *(".png", ".jpg", ".jpeg", ".gif", ".tif", ".tiff", ".bmp", ".webp", ".usd", ".usda", ".usdc"),
}
TAKE = Kind("a marker table", rb"time( \(s\))?,[^\r\n]*_x\b", (".csv",))
PAIRS = Kind("a table of x, y, z, u and v alone", rb"(?i:\W*x\W+y\W+z\W+u\W+v)[^\w\r\n]*[\r\n]", (".csv",))
PLACES = Kind("a table of markers and vertices", rb"marker,vertex\r?\n", (".csv",))
OBJ = Kind("a mesh of jaxsar's", rb"v \S+ \S+ \S+\n", (".obj",))
PARAMETERS = table("parameter")
POSES = Kind("poses in the TUM format", rb"# timestamp(\(s\))? tx ty tz qx qy qz qw", (".txt",))
MODEL = Kind("a jaxsar model", rb"PK\x03\x04.{26}model\.json")
CAMERA = Kind("a camera file of jaxsar's", rb"%YAML:1\.0\s+---\s+image_width:", (".yml", ".yaml"))
PROJECTOR = Kind("a projector file", rb"(?=.*\bsize *=).*\[(lens|frustum)\]", (".toml",))
FABRIC = Kind("the config of a fitted fabric", rb"\[shape\].*\[material\.stretch\].*\badded_mass =", (".toml",))
SETTINGS = Kind("settings in TOML", rb"")
PNG = Kind("a PNG image", rb"\x89PNG", (".png",))
JPEG = Kind("a JPEG image", rb"\xff\xd8", (".jpg", ".jpeg"))
GIF = Kind("a GIF", rb"GIF8", (".gif",))
DRAWING = Kind("a drawing in PDF or SVG", rb"%PDF|<\?xml.*<svg", (".pdf", ".svg"))
REPORT = Kind("a report of jaxsar's", rb"<!doctype html>.*<title>jaxsar: ", (".html", ".htm"))
GLTF = Kind("glTF", rb'glTF|\s*\{.*"(asset|accessors)"', (".glb", ".gltf"))
USD = Kind("USD", rb"PXR-USDC|#usda", (".usdc", ".usd", ".usda"))
VIDEO = Kind("a video", rb".{4}(ftyp|moov|wide|mdat)|\x1aE\xdf\xa3|RIFF.{4}AVI", (".mp4", *sorted(VIDEO_SUFFIXES)))
BLOCK = Kind("a block of a sweep", rb"PK\x03\x04", (".npz",))
