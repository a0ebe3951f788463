"""Drive a show's controls over OSC."""

import select
import threading
from collections.abc import Callable
from typing import Any

from pythonosc.osc_packet import OscPacket, ParseError

from jaxsar.streams import network
from jaxsar.streams.sources.source import POLL_SECONDS

CONTROL_PORT, _PREFIX = 9001, "/jaxsar/set/"


class OscRemote:
    """/jaxsar/set/cloth/towel/rotate 90 calls `hear("set", ("cloth", "towel", "rotate"), 90)`."""

    def __init__(self, address: str, hear: Callable[..., object]) -> None:
        self._socket = network.open_socket(network.parse_address(address, CONTROL_PORT))
        self.address: network.Address = self._socket.getsockname()
        self._hear, self._closed = hear, False
        self._thread = threading.Thread(target=self._listen, name="jaxsar remote", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed = True
        self._thread.join()
        self._socket.close()

    def _listen(self) -> None:
        while not self._closed:
            for ready in select.select([self._socket], [], [], POLL_SECONDS)[0]:
                for packet, _ in network.waiting_packets(ready):
                    self._read(packet)

    def _read(self, packet: bytes) -> None:
        try:
            messages = [each.message for each in OscPacket(packet).messages]
        except (ParseError, ValueError, IndexError, RecursionError):
            self._hear("trouble", "a packet on the control port is not OSC")
            return
        for message in messages:
            if message.address.startswith(_PREFIX):
                values = [_as_typed(value) for value in message.params]
                key = tuple(message.address.removeprefix(_PREFIX).split("/"))
                self._hear("set", key, values[0] if len(values) == 1 else values)
            else:
                self._hear("trouble", f"{message.address[:80]} is no control; their addresses start with {_PREFIX}")


def _as_typed(value: Any) -> Any:
    """OSC's floats have 32 bits, so 0.075 arrives as 0.07500000298."""
    return float(f"{value:.6g}") if isinstance(value, float) else value
