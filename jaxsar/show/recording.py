"""Record a source's markers and its cameras' pictures."""

import contextlib
import itertools
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxsar.show.settings import Settings
from jaxsar.streams.recorder import Recorder


class RecordingFiles(NamedTuple):
    markers: Path | None = None
    films: Sequence[Path] = ()

    @classmethod
    def of(cls, settings: Settings, source: str) -> "RecordingFiles":
        """Each run gets files of its own, so that a restart after a crash replaces nothing."""
        table, stem = settings.now.source[source], f"{source}-{time.strftime('%Y-%m-%d-%H%M%S')}"

        def new(folder: str, ending: str) -> Path:
            paths = (settings.file(folder) / f"{stem}{'+' * count}{ending}" for count in itertools.count())
            return next(path for path in paths if not path.exists())

        films = [] if table.film is None else [new(table.film, f"-{n}.mp4") for n in range(len(table.cameras))]
        return cls(None if table.record is None else new(table.record, ".csv"), films)


class Recording:
    def __init__(self, stack: contextlib.ExitStack, source: Any, files: RecordingFiles) -> None:
        self.markers = None if files.markers is None else stack.enter_context(Recorder(files.markers))
        self.films = None
        if self.markers:
            source.listeners.append(self.markers)
            source.late_listeners.append(self.markers.insert)
        if files.films:
            # Only a film needs PyAV.
            from jaxsar.streams.film_recorder import FilmRecorder

            self.films = stack.enter_context(FilmRecorder(source.feeds, files.films))
        # No frame may come after the recorders have closed.
        stack.callback(source.close)

    def troubles(self) -> list[str]:
        found = []
        if self.markers and self.markers.failure:
            found.append(f"The recording is waiting: {self.markers.failure}")
        if self.films and self.films.failure:
            found.append(f"The filming has stopped: {self.films.failure}")
        if self.films and self.films.dropped:
            found.append("Some pictures came too fast to be written.")
        return found
