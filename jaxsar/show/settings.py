"""The show file's values as the operator tunes them, and their way back into that file."""

import contextlib
import importlib
import threading
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxsar.core.errors import InputError, naming
from jaxsar.core.extras import needing
from jaxsar.io import kinds, outputs
from jaxsar.io.config import checked, config_text, key_name, load_config
from jaxsar.io.files import PathLike
from jaxsar.show.show_file import ShowFile, Table

Key = tuple[str, ...]
"""Such as ("delay",) or ("cloth", "towel", "picture")."""
_SAVE_SECONDS = 0.3


class Settings:
    """`now` is replaced whole, so any thread may read it. A thread writes the changes into the file."""

    def __init__(self, path: PathLike | None, show: ShowFile | None = None) -> None:
        """Without a file, it holds `show`, whose changes last only for the run."""
        self.path = None if path is None else Path(path)
        self.now = show or load_config(path or "", ShowFile)
        self.folder, self.title = (self.path.parent, self.path.stem) if self.path else (Path(), "jaxsar")
        if self.path:
            with needing("show"):
                importlib.import_module("tomlkit")
        self.warns_of_stretching = False
        """True if the picture is stretched only because nobody chose a fit."""
        self.failure: str | None = None
        """Why the changes are not saved yet."""
        self._unsaved: dict[Key, Any] = {}
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._keep_saving, name="jaxsar settings", daemon=True)
        self._thread.start()

    def file(self, name: str) -> Path:
        return self.folder / name

    def naming(self, kind: str, name: str) -> contextlib.AbstractContextManager[None]:
        """Put the file and the table before the message of an `InputError`."""
        return naming(f"{self.path}, {kind}.{name}") if self.path else contextlib.nullcontext()

    def take_options(self, name: str) -> dict[str, Any]:
        """For `read_take`: the unit and the rate of the source that names it, if one does."""
        tables = (each for each in self.now.source.values() if each.take and self.file(each.take) == self.file(name))
        return next((each.model_dump(include={"unit", "frame_rate"}) for each in tables), {})

    def values(self) -> dict[Key, Any]:
        """Of all that can be tuned."""
        return {
            (*place, name): getattr(table, name) for place, table in _tables(self.now).items() for name in table.tunable
        }

    def set(self, key: Key, value: Any, check: Callable[[Any], object] = lambda _: None) -> None:
        """`check` may refuse the changed table."""
        check(self._changed(key, value))
        with self._lock:
            table = self._changed(key, value)
            if getattr(table, key[-1]) != self.values()[key]:
                self._unsaved[key] = getattr(table, key[-1])
                whole = (
                    {key[0]: getattr(self.now, key[0]) | {key[1]: table}} if key[1:] else {key[0]: self._unsaved[key]}
                )
                self.now = self.now.model_copy(update=whole)

    def _changed(self, key: Key, value: Any) -> Table:
        table = _tables(self.now).get(key[:-1])
        if table is None or key[-1] not in table.tunable:
            raise InputError(f"there is no control {'/'.join(key)[:80]}")
        return checked(
            ".".join(key[:-1]) or "the show", table.model_dump(exclude_unset=True) | {key[-1]: value}, type(table)
        )

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _keep_saving(self) -> None:
        closed = False
        while not closed:
            closed = self._closed.wait(_SAVE_SECONDS if self.failure is None else 10 * _SAVE_SECONDS)
            with self._lock:
                changes, self._unsaved = self._unsaved, {}
            try:
                if changes and self.path:
                    _save(self.path, changes)
                self.failure = None
            except (InputError, OSError, ValueError, LookupError, TypeError) as error:
                self.failure = f"The tuning is not saved in {self.path}: {error}"
                with self._lock:
                    self._unsaved = changes | self._unsaved


def _tables(show: ShowFile) -> dict[Any, Any]:
    return {(): show} | {
        (kind, name): table for kind in ("cloth", "projector") for name, table in getattr(show, kind).items()
    }


def _spelling(table: Any, name: str) -> str:
    return next((key for key in table if key_name(key) == name), name)


def _save(path: Path, changes: dict[Key, Any]) -> None:
    """It reads the file again, so that an edit by hand during the show is kept."""
    import tomlkit

    document: Any = tomlkit.parse(config_text(path))
    for key, value in changes.items():
        table = document[_spelling(document, key[0])][key[1]] if key[1:] else document
        table[_spelling(table, key[-1])] = list(value) if isinstance(value, tuple) else value
    checked(path, tomllib.loads(text := tomlkit.dumps(document)), ShowFile)
    outputs.write_text(path, kinds.SETTINGS, text)
