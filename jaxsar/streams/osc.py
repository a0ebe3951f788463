"""Send forecasts to show software as Open Sound Control."""

from typing import Self

import numpy as np
from pythonosc.osc_bundle_builder import IMMEDIATELY, OscBundleBuilder
from pythonosc.osc_message_builder import OscMessageBuilder

from jaxsar.core.errors import InputError
from jaxsar.core.origins import FAR, warn_of_float32
from jaxsar.streams import network
from jaxsar.streams.tracking import LiveForecast

OSC_PORT = 9000
MAX_MARKERS_IN_A_FRAME = 92
"""A bundle of more is split by the network, and lost whole if a piece is."""


class OscOutput:
    def __init__(self, address: str = network.LOOPBACK) -> None:
        """Open a UDP socket to send from.

        Args:
            address: The receiver, as `HOST:PORT`, `HOST` or `PORT`. Unless given, the host is this machine and the port
                is 9000.
        """
        self.address = network.parse_address(address, OSC_PORT)
        """The receiver's host and port."""
        if self.address[1] == 0:
            raise InputError("OSC cannot be sent to port 0; give the port on which the receiver listens")
        self.failure: str | None = None
        """Why the last datagram could not be sent, or None if it was sent."""
        self._socket = network.open_socket((network.interface_towards(self.address[0]), 0))

    def _check_reach(self, forecast: LiveForecast) -> None:
        if (size := np.abs(forecast.positions).max()) > FAR:
            warn_of_float32(size, "OSC carries float32, so set the capture system's origin near the cloth")

    def close(self) -> None:
        """Close the socket."""
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class OscSender(OscOutput):
    """Sends forecasts to show software as Open Sound Control (OSC) over UDP.

    Each forecast is one bundle of two messages. `/jaxsar/frame` holds the frame's number, the forecast's time in
    seconds, its `Status` and the number of visible markers. `/jaxsar/markers` holds the x, y and z of each marker in
    turn, in metres. Use the sender in a `with` block, or call `close`.
    """

    def send(self, forecast: LiveForecast) -> None:
        """Send one forecast. If the network refuses it, `failure` says why, and nothing is raised.

        Args:
            forecast: A forecast from a `LiveTracker`.
        """
        self._check_reach(forecast)
        frame, markers = OscMessageBuilder("/jaxsar/frame"), OscMessageBuilder("/jaxsar/markers")
        facts = forecast.frame.number % 2**31, forecast.time, int(forecast.status), forecast.visible
        for value, kind in zip(facts, "idii", strict=True):
            frame.add_arg(value, kind)
        for value in forecast.positions.ravel().tolist():
            markers.add_arg(value, "f")
        bundle = OscBundleBuilder(IMMEDIATELY)
        bundle.add_content(frame.build())
        bundle.add_content(markers.build())
        self.failure = network.try_to_send(self._socket, bundle.build().dgram, self.address)
