"""Claim a path against all other writers. The system lifts a claim when its program ends, even by a kill."""

import contextlib
import hashlib
import itertools
import os
import shutil
import stat
from pathlib import Path
from typing import Self

from jaxsar.core.errors import InputError
from jaxsar.io.files import PathLike

_PATIENCE = 0.5  # s; another program holds a claim this briefly if it only clears up
_held: set[Path] = set()
"""This program's own locks, which are not stale. Trying one is slow, and a folder may have hundreds."""


class Claim:
    """A hidden lock beside `target`, and a hidden `scratch` path that its holder alone may write."""

    def __init__(self, path: PathLike) -> None:
        import filelock

        self.target = Path(os.path.realpath(path))
        self._made = list(itertools.takewhile(lambda folder: not folder.exists(), self.target.parents))
        if not (folder := self.target.parents[len(self._made)]).is_dir() or is_protected(folder):
            raise InputError(f"cannot write {path}: {folder} is not a writable folder")
        stem = ".jaxsar-" + hashlib.sha256(os.fsencode(os.path.normcase(self.target.name))).hexdigest()[:12]
        self.scratch = self.target.with_name(f"{stem}-part{self.target.suffix}")
        self._lock = filelock.FileLock(self.target.with_name(f"{stem}.lock"), thread_local=False)
        try:
            self.target.parent.mkdir(parents=True, exist_ok=True)
            for stale in set(self.target.parent.glob(".jaxsar-????????????.lock")) - _held:
                with contextlib.suppress(OSError), filelock.FileLock(stale, timeout=0):
                    _clear(stale)
            self._lock.acquire(_PATIENCE)
            _held.add(Path(self._lock.lock_file))
        except filelock.Timeout:
            raise InputError(
                f"{path} is being written already, by another program or as another output; choose another name"
            ) from None
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def close(self) -> None:
        if self._lock.is_locked:
            _held.discard(Path(self._lock.lock_file))
            with contextlib.suppress(OSError):
                _clear(Path(self._lock.lock_file))
            self._lock.release()
            with contextlib.suppress(OSError):
                for folder in self._made:
                    folder.rmdir()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def is_protected(path: Path) -> bool:
    """The system lets an administrator write anything, so the mode counts too."""
    return not (os.access(path, os.W_OK) and path.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH))


def _clear(lock: Path) -> None:
    """The lock's file goes while it is held, so that nobody can take it in between."""
    for scratch in lock.parent.glob(f"{lock.stem}-part*"):
        shutil.rmtree(scratch) if scratch.is_dir() else scratch.unlink()
    lock.unlink()
