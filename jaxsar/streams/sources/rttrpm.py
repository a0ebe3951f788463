"""An RTTrPM listener."""

import collections
from typing import Any

import numpy as np

from jaxsar.core.numerics import require_positive
from jaxsar.streams import network
from jaxsar.streams.sources.clock import Stamp
from jaxsar.streams.sources.source import Source
from jaxsar.streams.wire import rttrpm

# A trackable whose stamp trails the packet's newest by more frames than this was not seen.
_MAX_STAMP_LAG = 2
# Nor was a point that is older, by most of a frame, than the freshest of this many packets.
_MAX_EXTRA_AGE, _LATENCY_MEMORY = 0.9, 200


class RttrpmSource(Source):
    """A live source of markers from BlackTrax, or from another sender of RTTrPM."""

    def __init__(
        self,
        address: str = network.LOOPBACK,
        *,
        interface: str | None = None,
        frame_rate: float | None = None,
        scale: float = 1.0,
        rotation: Any = None,
    ) -> None:
        """Open the socket. Receiving begins with `start`, or when the first frame is asked for.

        Args:
            address: Where the packets are sent, as `ADDRESS` or `ADDRESS:PORT`. It is an address of this machine or a
                multicast group. The port is 24002 unless given, and 0 picks a free one.
            interface: This machine's address on which to join a group. Unless given, the system chooses.
            frame_rate: The sender's rate in Hz, since the packets count frames and carry no time. Unless given, it is
                100 until the arrivals show another.
            scale: The factor that turns the stream's lengths into metres.
            rotation: A matrix with the shape `(3, 3)` that turns each point from the stream's axes to yours.
        """
        super().__init__(scale, rotation)
        if frame_rate is not None:
            require_positive("the frame rate", frame_rate)
        self._clock.set_rate(frame_rate or rttrpm.RATE, learns_rate=frame_rate is None)
        where = network.parse_address(address, rttrpm.PORT)
        self._sockets.append(network.open_socket(where, network.resolve(interface) if interface else None))
        self.address: network.Address = where[0], self._sockets[0].getsockname()[1]
        """The host and the port on which the source listens."""
        self._stamp: Stamp | None = None
        self._points: dict[str, rttrpm.Point] = {}
        self._sequences: set[int] = set()
        self._least_ages = collections.deque[float](maxlen=_LATENCY_MEMORY)
        self._packets_in_a_frame, self._offered, self._heard_heartbeat = 1, False, False

    def _read(self, packet: bytes, arrival: float) -> None:
        found = rttrpm.decode_rttrpm(packet)
        self._heard_heartbeat = found is not None and not found.trackables
        if found is None or not found.trackables:
            return
        count = max((each.stamp for each in found.trackables if each.stamp is not None), default=found.sequence)
        # A frame of many beacons spans several packets. It is taken to have as many as the frame before.
        if self._stamp is None or count != self._stamp.number:
            if self._stamp and not self._offered:
                self._offer_gathered(self._stamp)
            self._packets_in_a_frame = max(len(self._sequences), 1)
            self._points, self._sequences, self._offered = {}, set(), False
        elif found.sequence in self._sequences or all(
            self._points.keys() >= rttrpm.named_points(each).keys() for each in found.trackables
        ):
            self._note_repeat(arrival)
            return
        self._least_ages.append(min((age for each in found.trackables for age in each.ages.values()), default=np.inf))
        latency = float(np.nan_to_num(min(self._least_ages), posinf=0))
        self._stamp = Stamp(count, count, arrival, latency)
        self._sequences.add(found.sequence)
        for each in found.trackables:
            if each.stamp is None or count - each.stamp <= _MAX_STAMP_LAG:
                self._points |= rttrpm.named_points(each, latency + _MAX_EXTRA_AGE / self._clock.rate)
        if len(self._sequences) >= self._packets_in_a_frame and not self._offered:
            self._offer_gathered(self._stamp)

    def _offer_gathered(self, stamp: Stamp) -> None:
        self._offered = True
        self._offer(stamp, np.array(list(self._points.values())).reshape(-1, 3), tuple(self._points))

    def _what_to_check(self) -> str:
        if self._heard_heartbeat:
            return (
                "BlackTrax sends heartbeats but no trackables. Check that beacons are on and assigned to this output."
            )
        host, port = self.address
        local = " This address hears only this machine; for another, listen on rttrpm://0.0.0.0." * network.is_loopback(
            host
        )
        return (
            f"No RTTrPM packets reach {host}:{port}.{local} Check the address and the port of the output in BlackTrax, "
            "and let UDP through the firewall. To try without hardware, run jaxsar replay."
        )
