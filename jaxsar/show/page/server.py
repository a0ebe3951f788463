"""A viser server that only its own page can drive."""

import contextlib
import functools
import http
import io
import ipaddress
import socket
from typing import Any
from urllib.parse import urlsplit

from jaxsar.core.errors import InputError
from jaxsar.core.extras import needing
from jaxsar.streams.network import Address

with needing("show"):
    import viser
    import websockets.asyncio.server

# No other site may frame the page, and the page may reach nothing but this server.
_POLICY = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'none'"


class _Server(viser.ViserServer):
    def request_share_url(self, verbose: bool = True) -> None:
        """viser's own would open a tunnel from the internet."""


def open_server(address: Address, label: str) -> viser.ViserServer:
    """On the next free port if that one is taken. Call it in a process that serves nothing else."""
    try:
        socket.create_server((address[0], 0)).close()
    except OSError as error:
        raise InputError(
            f"the page cannot listen on {address[0]}: {error.strerror}; use an address of this machine"
        ) from None
    serve, guarded = websockets.asyncio.server.serve, []

    def guarded_serve(*arguments: Any, process_request: Any, **options: Any) -> Any:
        guarded.append(True)
        return serve(*arguments, process_request=functools.partial(_answer, process_request), **options)

    # viser checks no origin, and has no hook for that.
    websockets.asyncio.server.serve = guarded_serve
    with contextlib.redirect_stdout(io.StringIO()):
        server = _Server(*address, label, verbose=False)
    if not guarded:
        server.stop()
        raise InputError(f"viser {viser.__version__} cannot be guarded against other web sites; install viser 1.1")
    return server


def _answer(usual: Any, connection: Any, request: Any) -> Any:
    # A query could point the page at another's server, which may then run scripts in it.
    if "?" in request.path or not _is_own(request.headers.get_all("Host"), request.headers.get_all("Origin")):
        return connection.respond(http.HTTPStatus.FORBIDDEN, "Open this page by the address that jaxsar printed.\n")
    if response := usual(connection, request):
        response.headers["Content-Security-Policy"] = _POLICY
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
