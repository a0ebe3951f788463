"""The operator's page. It has a process of its own, so that no browser can hold up tracking."""

import asyncio
import contextlib
import secrets
import threading
from collections.abc import Callable
from typing import Any

import platformdirs

from jaxsar.core.errors import InputError
from jaxsar.show.status import ShowStatus
from jaxsar.streams import network
from jaxsar.streams.worker import Link, Worker

PAGE_PORT = 8080
_REOPEN_SECONDS = 2.0


class Page:
    def __init__(self, address: str, title: str, dark: Any, hear: Callable[..., object]) -> None:
        """`hear` is told of each control that the operator sets. A black-out also sets `dark.value`, before that."""
        self.watched, self._hear, self._closed = False, hear, threading.Event()
        self._address = list(network.parse_address(address, PAGE_PORT))
        self._token = "" if network.is_loopback(str(self._address[0])) else _token()
        self._worker = Worker("the page", _serve, (self._address, title, self._token, dark), self._heard)

    def open(self) -> str:
        """Gives its URL."""
        (self._address[1],) = self._worker.start()
        threading.Thread(target=self._watch, daemon=True).start()
        host, port = self._address
        host = network.LOOPBACK if host == network.EVERY_INTERFACE else host
        return f"http://{host}:{port}" + f"/#token={self._token}" * bool(self._token)

    def show(self, status: ShowStatus) -> None:
        self._worker.post({"status": status})

    def close(self) -> None:
        self._closed.set()
        self._worker.close()

    def _heard(self, kind: str, *details: Any) -> None:
        if kind == "watched":
            (self.watched,) = details
        else:
            self._hear(kind, *details)

    def _watch(self) -> None:
        while not self._closed.wait(_REOPEN_SECONDS):
            if not self._worker.alive:
                with contextlib.suppress(InputError):
                    self._worker.start()


def _token() -> str:
    """It lasts from run to run, so that an open tab connects again after a restart."""
    file = platformdirs.user_state_path("jaxsar", ensure_exists=True) / "page-token"
    file.touch(0o600)
    if not (token := file.read_text("ascii", "ignore").strip()):
        file.write_text(token := secrets.token_urlsafe(16), "ascii")
    return token


def _serve(link: Link, address: network.Address, title: str, token: str, dark: Any) -> None:
    from jaxsar.show.page.server import PageServer

    asyncio.run(PageServer(link, title, token, dark).run(address))
