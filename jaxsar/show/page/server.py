"""Serve the page, and relay between its browsers and the show. Only that page can drive the show."""

import asyncio
import contextlib
import errno
import http
import ipaddress
import json
import logging
import secrets
from importlib import resources
from typing import Any
from urllib.parse import urlsplit

from jaxsar.core.errors import InputError
from jaxsar.core.extras import needing
from jaxsar.show.page.messages import as_json
from jaxsar.streams.network import Address
from jaxsar.streams.worker import Link

with needing("show"):
    from websockets.asyncio.server import Server, ServerConnection, serve
    from websockets.exceptions import ConnectionClosed

# No other site may frame the page, and the page may reach nothing but this server.
_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'"
_FILES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("page", "panel", "stage")},
}
_PORTS = 100  # that are tried
_MAX_MESSAGE = 10_000  # bytes
_WRONG_TOKEN = 4001  # the page knows this code


class PageServer:
    """`dark.value` is read by the projectors' processes, so a black-out lands even while the show hangs."""

    def __init__(self, link: Link, title: str, token: str, dark: Any) -> None:
        self._link, self._title, self._token, self._dark = link, title, token, dark
        self._waiting, self._browsers = set[ServerConnection](), set[ServerConnection]()

    async def run(self, address: Address) -> None:
        logging.getLogger("websockets").setLevel(logging.CRITICAL)
        server = await self._listening(*address)
        self._link.send(next(iter(server.sockets)).getsockname()[1])
        while True:
            status = (await asyncio.to_thread(self._link.posts, None))["status"]
            # A browser asks for each status, so a slow one never shows old ones as new.
            waiting, self._waiting = self._waiting, set()
            text = as_json(self._title, status) if waiting else ""
            await asyncio.gather(*(each.send(text) for each in waiting), return_exceptions=True)

    async def _listening(self, host: str, port: int) -> Server:
        """On the next free port if that one is taken."""
        for each in range(port, min(port + _PORTS, 65536)):
            try:
                return await serve(
                    self._attend, host, each, process_request=_answer, max_size=_MAX_MESSAGE, write_limit=1 << 30
                )
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise InputError(
                        f"the page cannot listen on {host}:{each}; use an address of this machine"
                    ) from None
        raise InputError(f"the page finds no free port from {port} on")

    async def _attend(self, browser: ServerConnection) -> None:
        with contextlib.suppress(ConnectionClosed, TimeoutError, ValueError, TypeError):
            told = str(await asyncio.wait_for(browser.recv(), 10))
            if self._token and not secrets.compare_digest(told.encode(), self._token.encode()):
                return await browser.close(_WRONG_TOKEN)
            self._browsers.add(browser)
            self._waiting.add(browser)
            self._link.send("watched", True)
            async for message in browser:
                self._waiting.add(browser) if message == "next" else self._set(*json.loads(message))
        self._browsers.discard(browser)
        self._link.send("watched", bool(self._browsers))

    def _set(self, key: str, value: Any) -> None:
        if key == "blackout" and value is True:
            self._dark.value = True
        self._link.send("set", tuple(str(key).split("/")), value)


def _answer(connection: ServerConnection, request: Any) -> Any:
    if "?" in request.path or not _is_own(request.headers.get_all("Host"), request.headers.get_all("Origin")):
        return connection.respond(http.HTTPStatus.FORBIDDEN, "Open this page by the address that jaxsar printed.\n")
    if "Upgrade" in request.headers:
        return None
    if request.path not in _FILES:
        return connection.respond(http.HTTPStatus.NOT_FOUND, "")
    name, kind = _FILES[request.path]
    response = connection.respond(
        http.HTTPStatus.OK, resources.files("jaxsar.show.page").joinpath(name).read_text("utf-8")
    )
    del response.headers["Content-Type"]
    response.headers.update(
        {"Content-Type": f"{kind}; charset=utf-8", "Content-Security-Policy": _POLICY, "Cache-Control": "no-store"}
    )
    return response


def _is_own(hosts: list[str], origins: list[str]) -> bool:
    """Another site can make its own name point to this machine, so only numeric addresses and localhost count."""
    try:
        (host,) = hosts
        if (name := urlsplit(f"//{host}").hostname) != "localhost":
            ipaddress.ip_address(name or "")
    except ValueError:
        return False
    return origins in ([], [f"http://{host}"])
