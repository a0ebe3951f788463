"""A helper process that can be slow, hang or die without holding up the one that tracks."""

import contextlib
import multiprocessing
import operator
import signal
import threading
from collections.abc import Callable
from typing import Any

from jaxsar.core.errors import InputError
from jaxsar.core.mailbox import Mailbox

PROCESSES = multiprocessing.get_context("spawn")
_START_SECONDS = 120.0


class Link:
    """The helper's end."""

    def __init__(self, connection: Any) -> None:
        self._connection, self._sending = connection, threading.Lock()

    def send(self, *message: Any) -> None:
        """The first message says that the helper has started."""
        with self._sending:
            self._connection.send(message)

    def posts(self, timeout: float | None = 0) -> dict[Any, Any]:
        """What was posted since the last call. It raises EOFError when the helper should end."""
        posts = {}
        while self._connection.poll(0 if posts else timeout):
            if (post := self._connection.recv()) is None:
                raise EOFError
            posts |= post
        return posts


class Worker:
    """Runs `target(link, *arguments)`. A thread calls `hear` with the parts of each later message."""

    def __init__(self, name: str, target: Callable[..., None], arguments: tuple, hear: Callable[..., object]) -> None:
        self._name, self._target, self._arguments, self._hear = name, target, arguments, hear
        self._posted: dict[Any, Any] = {}
        self._unsent = Mailbox[dict[Any, Any]](operator.or_)
        self._lock, self._closed, self._process = threading.Lock(), False, None

    def start(self) -> tuple:
        """Gives the helper's first message. After a death it may be called again, and all posts are repeated."""
        ours, theirs = PROCESSES.Pipe()
        process = PROCESSES.Process(target=_run, args=(self._target, theirs, self._arguments), daemon=True)
        with self._lock:
            if self._closed:
                raise InputError(f"{self._name} is closed")
            process.start()
            self._unsent.close()
            self._process, self._unsent = process, (unsent := Mailbox[dict[Any, Any]](operator.or_))
            unsent.put(dict(self._posted))
        theirs.close()
        first = None
        with contextlib.suppress(EOFError, OSError):
            first = ours.recv() if ours.poll(_START_SECONDS) else None
        if not isinstance(first, tuple):
            process.kill()
            raise InputError(first or f"{self._name} did not start")
        threading.Thread(target=_keep_sending, args=(unsent, ours), daemon=True).start()
        threading.Thread(target=self._keep_hearing, args=(ours,), daemon=True).start()
        return first

    @property
    def alive(self) -> bool:
        return self._process is not None and self._process.is_alive()

    def post(self, posts: dict[Any, Any]) -> None:
        """It never waits. A helper that is slow gets only the newest value under each key."""
        with self._lock:
            self._posted |= posts
            self._unsent.put(posts)

    def close(self, patience: float = 2) -> None:
        with self._lock:
            self._closed = True
            self._unsent.close()
        if self._process:
            self._process.join(patience)
            self._process.kill()
            self._process.join()

    def _keep_hearing(self, connection: Any) -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                message = connection.recv()
                self._hear(*(("trouble", message) if isinstance(message, str) else message))


def _keep_sending(unsent: Mailbox[dict[Any, Any]], connection: Any) -> None:
    with contextlib.suppress(OSError):
        while (posts := unsent.take()) is not None:
            connection.send(posts)
        connection.send(None)


def _run(target: Callable[..., None], connection: Any, arguments: tuple) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        with contextlib.suppress(EOFError, ConnectionError):
            target(Link(connection), *arguments)
    except InputError as error:
        connection.send(str(error))
