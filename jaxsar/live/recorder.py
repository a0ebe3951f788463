"""Write a stream to a marker table as it comes, so that a kill loses only the last moment."""

import collections
import os
import threading
from pathlib import Path
from typing import Self

import numpy as np

from jaxsar.errors import InputError
from jaxsar.io.files import PathLike, check_output, replacing
from jaxsar.io.marker_table import frame_line, header_line
from jaxsar.live.source import LiveFrame

_WRITE_SECONDS = 0.2
_MAX_NAMES, _MAX_NAMELESS, _SPARE_COLUMNS = 1000, 1024, 8
_MAX_WAITING_FRAMES = 100_000


class Recorder:
    """Add it to a source's `listeners`. Named points get a column each, and the others share `Unlabeled N` columns."""

    def __init__(self, path: PathLike) -> None:
        check_output(path)
        self.path, self.frames = Path(path), 0
        self.failure: str | None = None
        """Why the recording has stopped. That does not stop the show."""
        if self.path.exists():
            raise InputError(f"{path} exists, and a recording never replaces a file; choose another name")
        self._columns: dict[str | int, int] = {}
        """By a point's name, or by its rank among the points without one."""
        self._waiting: collections.deque[LiveFrame] = collections.deque(maxlen=_MAX_WAITING_FRAMES)
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._keep_writing, name="jaxsar recorder", daemon=True)
        self._thread.start()

    def __call__(self, frame: LiveFrame) -> None:
        if self.failure is None:
            self._waiting.append(frame)

    def close(self) -> None:
        self._done.set()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _keep_writing(self) -> None:
        finished = False
        while not finished and self.failure is None:
            finished = self._done.wait(_WRITE_SECONDS)
            try:
                self._write([self._waiting.popleft() for _ in range(len(self._waiting))])
            except (OSError, InputError) as error:
                self.failure = str(error)

    def _write(self, frames: list[LiveFrame]) -> None:
        width = len(self._columns)
        places = [self._places(frame.names) for frame in frames]
        if not frames or not self._columns:
            return
        lines = []
        for frame, columns in zip(frames, places, strict=True):
            row = np.full((len(self._columns) + 1, 3), np.nan)
            row[columns] = frame.positions
            lines.append(frame_line(frame.time, row[:-1].round(7)))
        text = "".join(lines).encode()
        if len(self._columns) > width:
            self._rewrite(len(self._columns) - width, text)
        else:
            self._append(text)
        self.frames += len(frames)

    def _places(self, names: tuple[str, ...]) -> list[int]:
        """Each point's column, or -1 past the limits."""
        places: dict[str | int, int] = {}
        nameless = 0
        for name in names:
            key: str | int = " ".join(name.replace("\0", "").split())
            if not key or key in places or (key not in self._columns and len(self._columns) >= _MAX_NAMES):
                key, nameless = nameless, nameless + 1
                if key not in self._columns and key < _MAX_NAMELESS:
                    # Each widening copies the file, so it adds room for more.
                    for rank in range(key, key + max(key, _SPARE_COLUMNS)):
                        self._columns[rank] = len(self._columns)
            else:
                self._columns.setdefault(key, len(self._columns))
            places[key] = self._columns.get(key, -1)
        return list(places.values())

    def _append(self, text: bytes) -> None:
        with self.path.open("r+b", buffering=0) as stream:
            end = stream.seek(0, os.SEEK_END)
            if stream.write(text) != len(text):
                stream.truncate(end)
                raise InputError(f"cannot write {self.path}: the disk is full")
            os.fsync(stream.fileno())

    def _rewrite(self, added: int, text: bytes) -> None:
        names = (key if isinstance(key, str) else self._nameless(key) for key in self._columns)
        with replacing(self.path) as scratch, scratch.open("wb") as new:
            new.write(header_line(names).encode())
            if self.frames:
                with self.path.open("rb") as old:
                    old.readline()
                    while chunk := old.read(1 << 18):
                        new.write(chunk.replace(b"\n", b",,," * added + b"\n"))
            new.write(text)

    def _nameless(self, rank: int) -> str:
        name = f"Unlabeled {rank + 1}"
        while name in self._columns:
            name += "+"
        return name
