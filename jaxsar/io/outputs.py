"""The one rule for outputs, which appear whole or not at all.

An output replaces only a file of its own kind that is neither protected nor an input of the command. In a folder of
outputs, it replaces only what jaxsar wrote there.
"""

import contextlib
import hashlib
import os
import re
import shutil
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple, TextIO

from jaxsar.core.errors import InputError
from jaxsar.io.claims import Claim, is_protected
from jaxsar.io.files import PathLike, on_input
from jaxsar.io.kinds import Kind

LOG = "jaxsar-outputs.log"
"""In a folder of outputs, it lists the checksum and the name of each file that jaxsar wrote."""
_HEAD_BYTES = 1 << 16


class _Output(NamedTuple):
    claim: Claim
    kind: Kind | None
    """None in a folder of outputs."""
    is_input: bool = False


class _Job(NamedTuple):
    stack: contextlib.ExitStack
    outputs: dict[str, _Output]
    replaced: dict[tuple[int, int], Path]
    """The outputs that existed when they were claimed."""
    inputs: set[tuple[int, int]]


_job: ContextVar[_Job | None] = ContextVar("job", default=None)


@contextlib.contextmanager
def job() -> Iterator[None]:
    """A command's run. It holds what is claimed within it, and keeps that apart from all that is read."""
    with contextlib.ExitStack() as stack:
        stack.callback(_job.reset, _job.set(current := _Job(stack, {}, {}, set())))

        def read(path: Path) -> None:
            if path.exists():
                if output := current.replaced.get(_identity(path)):
                    raise _input_too(output)
                if not ((own := current.outputs.get(os.path.realpath(path))) and own.is_input):
                    current.inputs.add(_identity(path))

        stack.callback(on_input.reset, on_input.set(read))
        yield


def claim(path: PathLike | None, kind: Kind | None, *, is_input: bool = False) -> None:
    """Refuse before long work, not after it, and keep other programs from the file until the job ends.

    The `kind` is None for a file in a folder of outputs. A file that `is_input` is read and then added to.
    """
    if path is None or _is_stream(path := Path(path)):
        return
    _check(path, kind)
    if current := _job.get():
        if (key := os.path.realpath(path)) in current.outputs:
            raise InputError(f"two outputs name one file, {path}; give each its own")
        current.outputs[key] = _Output(hold(Claim(path)), kind, is_input)
        if path.exists() and not is_input:
            current.replaced[_identity(path)] = path


def claim_folder(folder: Path | None, *names: str) -> list[Path]:
    paths = [folder / name for name in names] if folder else []
    for path in paths:
        claim(path, None)
    return paths


def hold(held: Claim) -> Claim:
    """Until the job ends."""
    current = _job.get()
    assert current
    return current.stack.enter_context(held)


def claim_new(path: PathLike, kind: Kind) -> Claim:
    """For a recording, which its holder writes as it goes."""
    kind.check_name(path)
    held = Claim(path)
    if os.path.lexists(path):
        held.close()
        raise InputError(f"{path} exists, and a recording never replaces a file; choose another name")
    return held


def claim_new_folder(folder: Path) -> Claim:
    if folder.exists() and (not folder.is_dir() or is_protected(folder) or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty, writable folder; choose a new name")
    return Claim(folder)


@contextlib.contextmanager
def filling(folder: Claim) -> Iterator[Path]:
    """Where to write the files of a new folder, which appears whole or not at all."""
    folder.scratch.mkdir()
    yield folder.scratch
    if folder.target.exists():
        folder.scratch.chmod(folder.target.stat().st_mode)
        folder.target.rmdir()
    folder.scratch.rename(folder.target)


@contextlib.contextmanager
def replacing(path: PathLike, kind: Kind) -> Iterator[Path]:
    """A scratch path to write to, which takes the place of `path` only if the block succeeds."""
    if _is_stream(path := Path(path)):
        yield path
        return
    with contextlib.ExitStack() as stack:
        current = _job.get()
        output = current.outputs.get(os.path.realpath(path)) if current else None
        output = output or _Output(stack.enter_context(Claim(path)), kind)
        _check(path, output.kind)
        with rewriting(output.claim) as scratch:
            yield scratch
            if output.kind is None:
                with path.with_name(LOG).open("ab") as log:
                    log.write(_entry(scratch, path.name) + b"\n")


@contextlib.contextmanager
def rewriting(held: Claim) -> Iterator[Path]:
    """`replacing`, for one who holds the claim and knows what the file is."""
    try:
        held.scratch.write_bytes(b"")
        if held.target.exists():
            # Before anything is written, so that a private file is never open to others.
            shutil.copymode(held.target, held.scratch)
        yield held.scratch
        with held.scratch.open("r+b") as stream:
            os.fsync(stream.fileno())
        held.scratch.replace(held.target)
    except OSError as error:
        raise InputError(f"cannot write {held.target}: {error.strerror}") from None


@contextlib.contextmanager
def text_stream(path: PathLike, kind: Kind) -> Iterator[TextIO]:
    """UTF-8, with the line ends of the file that it replaces."""
    with replacing(path, kind) as scratch:
        end = re.search(r"\r\n?|\n", _head(Path(path)).replace(b"\0", b"").decode("latin-1"))
        with scratch.open("w", encoding="utf-8", errors="replace", newline=end[0] if end else "\n") as stream:
            yield stream


def write_text(path: PathLike, kind: Kind, text: str) -> None:
    with text_stream(path, kind) as stream:
        stream.write(text)


def write_bytes(path: PathLike, kind: Kind, data: bytes) -> None:
    with replacing(path, kind) as scratch:
        scratch.write_bytes(data)


def _check(path: Path, kind: Kind | None) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file to write")
    if (current := _job.get()) and path.exists() and _identity(path) in current.inputs:
        raise _input_too(path)
    if path.exists() and is_protected(path):
        raise InputError(f"{path} is write-protected, so it is not replaced; choose another name")
    if kind is None:
        log = path.with_name(LOG)
        if _head(path) and not (log.is_file() and _entry(path, path.name) in log.read_bytes().splitlines()):
            raise InputError(f"{path} exists, and is not as jaxsar wrote it there; choose another folder, or move it")
    elif (head := _head(path)) and not kind.describes(head):
        raise InputError(f"{path} exists and is not {kind.name}, so it is not replaced; choose another name")
    else:
        kind.check_name(path)


def _input_too(path: Path) -> InputError:
    return InputError(f"{path} is an input too; choose another name for the output")


def _identity(path: Path) -> tuple[int, int]:
    """One file may have many names."""
    return path.stat().st_dev, path.stat().st_ino


def _head(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        return stream.read(_HEAD_BYTES)


def _entry(path: Path, name: str) -> bytes:
    with path.open("rb") as stream:
        return f"{hashlib.file_digest(stream, 'sha256').hexdigest()}  ".encode() + os.fsencode(name)


def _is_stream(path: Path) -> bool:
    """A pipe or a device is written in place."""
    return path.exists() and not path.is_file() and not path.is_dir()
