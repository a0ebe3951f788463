"""Write a stream to a marker table as it comes, so that a kill loses only the last moment."""

import bisect
import collections
import contextlib
import itertools
import os
import threading
import time
from pathlib import Path
from typing import Self

import numpy as np

from jaxsar.core.errors import InputError
from jaxsar.io import kinds, outputs
from jaxsar.io.files import PathLike
from jaxsar.io.marker_table import frame_line, header_line
from jaxsar.io.units import LARGEST_CLOTH, passes_for_seconds
from jaxsar.streams.sources.source import LiveFrame

_WRITE_SECONDS, _LAST_TRIES = 0.2, 5
_MAX_NAMES = 1000
_MAX_NAMELESS = 1024
_SPARE_COLUMNS = 8  # least number that is added at once
_MAX_WAITING_FRAMES, _FRAMES_AT_ONCE = 100_000, 100
_GRACE_SECONDS, _SILENCE_SECONDS = 0.05, 1.0


class Recorder:
    """Writes a live source's frames to a marker table as they come, so that a kill loses only the last moment.

    Add it to the source's `listeners`. Each named point gets a column, and the others share columns that are called
    `Unlabeled N`. Use the recorder in a `with` block, or call `close`.

    Attributes:
        path: The file that is being written.
        frames: The number of frames that have been written.
    """

    def __init__(self, path: PathLike) -> None:
        """Start the thread that writes. The file appears once a frame holds a point.

        Args:
            path: The CSV file to write, which must not exist yet. No other recorder can take it from now on.
        """
        self._claim = outputs.claim_new(path, kinds.TAKE)
        self.path, self.frames = Path(path), 0
        self.failure: str | None = None
        """Why the file cannot be written just now, or None. Meanwhile the frames wait in memory."""
        self._columns: dict[str | int, int] = {}
        """By a point's name, or by its rank among the points without one."""
        self._waiting: collections.deque[LiveFrame] = collections.deque(maxlen=_MAX_WAITING_FRAMES)
        self._unwritten: collections.deque[LiveFrame] = collections.deque(maxlen=_MAX_WAITING_FRAMES)
        self._late: collections.deque[LiveFrame] = collections.deque(maxlen=_MAX_WAITING_FRAMES)
        self._written_until = self._heard_until = -np.inf
        self._box, self._with_units = np.full((2, 3), np.nan), False
        self._width, self._done = 0, threading.Event()
        self._thread = threading.Thread(target=self._keep_writing, name="jaxsar recorder", daemon=True)
        self._thread.start()

    def __call__(self, frame: LiveFrame) -> None:
        """Queue a frame to be written, without waiting for the disk.

        Args:
            frame: The source's next frame.
        """
        self._waiting.append(frame)
        self._heard_until = frame.received_at

    def insert(self, frame: LiveFrame) -> None:
        """Queue a frame that came out of order, to be written in its place. Add this to a source's `late_listeners`.

        Args:
            frame: The late frame. It may be left out if it comes more than 0.05 s after the one that overtook it.
        """
        self._late.append(frame)

    def close(self) -> None:
        """Write the frames that are still waiting, and stop.

        If the file still cannot be written, they go to a new file beside it, which `failure` names.
        """
        self._done.set()
        self._thread.join()
        self._claim.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _keep_writing(self) -> None:
        while not self._done.wait(_WRITE_SECONDS):
            self._try_to_write()
        for _ in range(_LAST_TRIES):
            if self._try_to_write():
                return
            time.sleep(_WRITE_SECONDS)
        failure, self._width = self.failure, 0
        names = (self.path.with_stem(f"{self.path.stem}-rest{count or ''}") for count in itertools.count())
        rest = next(name for name in names if not os.path.lexists(name))
        with contextlib.suppress(InputError), self._claim:
            self._claim = outputs.claim_new(rest, kinds.TAKE)
            if self._try_to_write():
                self.failure = f"{failure}; the remaining frames are in {rest}"

    def _try_to_write(self) -> bool:
        """A virus scanner or a spreadsheet may hold the file for a while."""
        # The grace runs on the stream's progress, because a late frame may be waiting behind a stalled receiver.
        ripe = max(self._heard_until - _GRACE_SECONDS, time.perf_counter() - _SILENCE_SECONDS)
        ripe = np.inf if self._done.is_set() else ripe
        self._gather()
        try:
            # In pieces, so that a try costs little however much is waiting.
            while frames := self._piece(ripe):
                self._write(frames)
                for _ in frames:
                    self._written_until = self._unwritten.popleft().time
            self.failure = None
        except (OSError, InputError) as error:
            self.failure = str(error)
        return self.failure is None

    def _piece(self, ripe: float) -> list[LiveFrame]:
        frames = itertools.islice(self._unwritten, _FRAMES_AT_ONCE)
        return list(itertools.takewhile(lambda frame: frame.received_at < ripe, frames))

    def _gather(self) -> None:
        late = [self._late.popleft() for _ in range(len(self._late))]
        self._unwritten.extend(self._waiting.popleft() for _ in range(len(self._waiting)))
        for frame in late:
            if frame.time > self._written_until and len(self._unwritten) < _MAX_WAITING_FRAMES:
                self._unwritten.insert(bisect.bisect(self._unwritten, frame.time, key=lambda each: each.time), frame)

    def _write(self, frames: list[LiveFrame]) -> None:
        places = [self._places(frame.names) for frame in frames]
        if not self._columns:
            return
        lines = []
        for frame, columns in zip(frames, places, strict=True):
            row = np.full((len(self._columns) + 1, 3), np.nan)
            row[columns] = frame.positions
            lines.append(frame_line(frame.time, row[:-1].round(7)))
        text = "".join(lines).encode()
        with_units = self._with_units or self._needs_units(frames)
        if len(self._columns) > self._width or with_units > self._with_units:
            self._rewrite(len(self._columns) - self._width, with_units, text)
        else:
            self._append(text)
        self.frames, self._width = self.frames + len(frames), len(self._columns)
        self._with_units = with_units

    def _needs_units(self, frames: list[LiveFrame]) -> bool:
        """Whether a reader might doubt that the file is in seconds and metres."""
        points = np.concatenate([self._box, *(frame.positions for frame in frames)])
        self._box = np.stack([np.fmin.reduce(points), np.fmax.reduce(points)])
        times = [self._written_until] * bool(self.frames) + [frame.time for frame in frames]
        is_early = self.frames < _FRAMES_AT_ONCE
        return bool(np.linalg.norm(np.diff(self._box, axis=0)) > LARGEST_CLOTH) or (
            is_early and not passes_for_seconds(np.array(times))
        )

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
        with self._claim.target.open("r+b", buffering=0) as stream:
            end = stream.seek(0, os.SEEK_END)
            try:
                if stream.write(text) != len(text):
                    raise OSError(f"cannot write {self._claim.target}: the disk is full")
                os.fsync(stream.fileno())
            except OSError:
                stream.truncate(end)
                raise

    def _rewrite(self, added: int, with_units: bool, text: bytes) -> None:
        names = (key if isinstance(key, str) else self._nameless(key) for key in self._columns)
        with outputs.rewriting(self._claim) as scratch, scratch.open("wb") as new:
            new.write(header_line(names, with_units).encode())
            if self._width:
                with self._claim.target.open("rb") as old:
                    old.readline()
                    while chunk := old.read(1 << 18):
                        new.write(chunk.replace(b"\n", b",,," * added + b"\n"))
            new.write(text)

    def _nameless(self, rank: int) -> str:
        name = f"Unlabeled {rank + 1}"
        while name in self._columns:
            name += "+"
        return name
