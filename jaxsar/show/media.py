"""The pictures and takes that an operator may choose. The page and OSC can open no other file."""

import contextlib
import itertools
import os
import time
from pathlib import Path

from jaxsar.core.errors import InputError
from jaxsar.io.files import VIDEO_SUFFIXES
from jaxsar.render.projection.patterns import PATTERNS
from jaxsar.render.projection.textures import is_stream
from jaxsar.show.settings import Settings

_STILLS = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp"}
_PICTURES = _STILLS | {".gif"} | VIDEO_SUFFIXES
_TAKES = {".csv", ".tsv", ".trc", ".c3d", ".xlsx"}
_MAX_ENTRIES, _FRESH_SECONDS = 2000, 3.0


class Media:
    """Those in the show file's folder, in the folders within it, and beside the files that it names."""

    def __init__(self, settings: Settings) -> None:
        show, self._settings = settings.now, settings
        self._listed, self._listed_at = list[tuple[str, str]](), -float("inf")
        self._named = [each.picture for each in show.cloth.values() if each.picture.lower() not in PATTERNS]
        self._folders = [Path(), *(Path(name).parent for name in self._named if not is_stream(name))]
        self._folders += [Path(each.take).parent for each in show.source.values() if each.take]
        self._folders += [Path(each.record) for each in show.source.values() if each.record]
        self._streams()  # so that a missing extra is told before the show starts

    def pictures(self) -> list[str]:
        return list(dict.fromkeys([*PATTERNS, *self._named, *self._streams(), *self._files(_PICTURES)]))

    def _streams(self) -> list[str]:
        if not self._settings.now.find_ndi:
            return []
        from jaxsar.render.projection.ndi import sources

        return sources()

    def takes(self) -> list[str]:
        return self._files(_TAKES)

    def require(self, name: str, kind: str) -> None:
        """`kind` is "picture" or "take"."""
        self._listed_at = -float("inf")
        if name not in (self.pictures() if kind == "picture" else self.takes()):
            raise InputError(f"there is no {kind} {name[:80]!r}; put it in the show file's folder")

    def _files(self, suffixes: set[str]) -> list[str]:
        if time.perf_counter() > self._listed_at + _FRESH_SECONDS:
            folders = {*self._folders, *(name for name, is_folder in self._entries(Path()) if is_folder)}
            files = {name for each in folders for name, is_folder in self._entries(each) if not is_folder}
            self._listed = sorted((name.as_posix(), name.suffix.lower()) for name in files)
            self._listed_at = time.perf_counter()
        return [name for name, suffix in self._listed if suffix in suffixes]

    def _entries(self, folder: Path) -> list[tuple[Path, bool]]:
        with contextlib.suppress(OSError), os.scandir(self._settings.folder / folder) as entries:
            some = itertools.islice(entries, _MAX_ENTRIES)
            return [(folder / each.name, each.is_dir()) for each in some if not each.name.startswith(".")]
        return []
