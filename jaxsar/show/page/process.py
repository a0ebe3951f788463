"""The operator's page. It has a process of its own, so that no browser can hold up tracking."""

import contextlib
import io
import threading
from collections.abc import Callable
from typing import Any

from jaxsar.core.errors import InputError
from jaxsar.show.status import ShowStatus
from jaxsar.streams import network
from jaxsar.streams.worker import Link, Worker

PAGE_PORT = 8080
_REOPEN_SECONDS = 2.0


class Page:
    def __init__(self, address: str, title: str, hear: Callable[..., object]) -> None:
        """`hear` is told of each control that the operator sets."""
        self.watched, self._hear, self._closed = False, hear, threading.Event()
        self._address = list(network.parse_address(address, PAGE_PORT))
        self._worker = Worker("the page", _serve, (self._address, title), self._heard)

    def open(self) -> str:
        """Gives its URL."""
        (self._address[1],) = self._worker.start()
        threading.Thread(target=self._watch, daemon=True).start()
        host, port = self._address
        return f"http://{network.LOOPBACK if host == network.EVERY_INTERFACE else host}:{port}"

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


def _serve(link: Link, address: network.Address, title: str) -> None:
    from jaxsar.show.page.panel import PagePanel
    from jaxsar.show.page.scene import PageScene
    from jaxsar.show.page.server import open_server

    server, panel, watched = open_server(address, title), None, None
    server.gui.configure_theme(
        control_layout="fixed", control_width="large", dark_mode=True, show_logo=False, show_share_button=False
    )
    scene = PageScene(server)
    link.send(server.get_port())
    try:
        while True:
            if status := link.posts(0.2).get("status"):
                panel = panel or PagePanel(server.gui, status, lambda key, value: link.send("set", key, value))
                panel.show(status)
                scene.show(status)
            if watched != (watched := bool(server.get_clients())):
                link.send("watched", watched)
    finally:
        with contextlib.redirect_stdout(io.StringIO()):
            server.stop()
