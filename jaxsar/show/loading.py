"""Controls that may take seconds, such as opening a file. No other control waits for them."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from jaxsar.core.errors import InputError
from jaxsar.io.takes import read_take
from jaxsar.show.settings import Key
from jaxsar.streams.worker import Link, Worker
from jaxsar.takes.take import Take


class Load(NamedTuple):
    name: str
    since: float
    dropped: threading.Event
    """It is set once another choice has taken this one's place."""


class Loader:
    """The jobs of one cloth or source run in their order."""

    def __init__(self, complain: Callable[[str], object]) -> None:
        self.loads: dict[Key, Load] = {}
        self._complain, self._lock, self._queues = complain, threading.Lock(), dict[Key, ThreadPoolExecutor]()

    def load(self, key: Key, name: str, job: Callable[[threading.Event], object]) -> None:
        def run() -> None:
            try:
                if not load.dropped.is_set():
                    job(load.dropped)
            finally:
                with self._lock:
                    self.loads = {at: each for at, each in self.loads.items() if each is not load}

        with self._lock:
            if key in self.loads:
                self.loads[key].dropped.set()
            self.loads = self.loads | {key: (load := Load(name, time.perf_counter(), threading.Event()))}
        self.then(key, run)

    def then(self, key: Key, job: Callable[[], object]) -> None:
        def run() -> None:
            try:
                job()
            except Exception as error:
                self._complain(str(error))

        with self._lock:
            self._queues.setdefault(key[:2], ThreadPoolExecutor(1, "jaxsar loader")).submit(run)

    def close(self) -> None:
        for load in self.loads.values():
            load.dropped.set()
        for each in list(self._queues.values()):
            each.shutdown(cancel_futures=True)


def read_apart(path: Path, options: dict[str, Any], dropped: threading.Event) -> Take | None:
    """In a process of its own, since parsing would stall the tracking. None if it is dropped."""
    heard = queue.SimpleQueue[tuple[str, Any]]()
    worker = Worker("the reader", _read, (path, options), lambda *message: heard.put(message))
    try:
        worker.start()
        while heard.empty() and worker.alive:
            if dropped.wait(0.02):
                return None
        kind, result = heard.get(timeout=1)
    except queue.Empty:
        raise InputError(f"{path} could not be read") from None
    finally:
        worker.close(0)
    if kind == "trouble":
        raise InputError(result)
    return result


def _read(link: Link, path: Path, options: dict[str, Any]) -> None:
    link.send()
    link.send("take", read_take(path, **options))
    link.posts(None)
