"""A client of Qualisys Track Manager, through its makers' library."""

import asyncio
import contextlib
import struct
import time
from typing import Any
from xml.etree import ElementTree

import numpy as np
import qtm_rt

from jaxsar.streams import network
from jaxsar.streams.sources.clock import Stamp
from jaxsar.streams.sources.source import POLL_SECONDS, Source
from jaxsar.streams.wire.packets import PacketError

QTM_PORT = 22223
_VERSION = "1.19"  # of the protocol; later ones add nothing to markers, and an older QTM refuses them
_PATIENCE = 1  # s
# After these the labels may be others.
_FRESH_STARTS = {"EventCaptureStarted", "EventRTfromFileStarted", "EventCameraSettingsChanged"}


class QualisysSource(Source):
    """A live source of markers from Qualisys Track Manager (QTM). It connects again if QTM restarts."""

    def __init__(self, server: str = network.LOOPBACK, *, scale: float = 1.0, rotation: Any = None) -> None:
        """Name the server. It is contacted by `start`, or when the first frame is asked for.

        Args:
            server: QTM's address, as `HOST` or `HOST:PORT`. The port is its little-endian one, 22223 unless given.
            scale: A further factor on the lengths, once QTM's millimetres have been turned into metres.
            rotation: A matrix with the shape `(3, 3)` that turns each point from the stream's axes to yours.
        """
        super().__init__(scale, rotation)
        self._address, self._labels = network.parse_address(server, QTM_PORT), list[str | None]()
        self._answers, self._is_current, self._heard_at = False, False, 0.0

    def _receive(self) -> None:
        asyncio.run(self._keep_connected())

    async def _keep_connected(self) -> None:
        while not self._closed:
            connection: Any = None
            with contextlib.suppress(TimeoutError, qtm_rt.QRTCommandException, ElementTree.ParseError):
                opening = qtm_rt.connect(*self._address, _VERSION, on_event=self._note, timeout=_PATIENCE)
                if connection := await asyncio.wait_for(opening, _PATIENCE):
                    await self._stream(connection)
            self._answers = connection is not None
            if connection and connection.has_transport():
                connection.disconnect()
            await asyncio.sleep(POLL_SECONDS if connection else 5 * POLL_SECONDS)

    async def _stream(self, connection: Any) -> None:
        """Until it falls silent, or its labels may have changed."""
        self._answers = self._is_current = True
        labels = ElementTree.fromstring(await connection.get_parameters(["3d"])).iterfind("The_3D/Label")
        # QTM works a virtual marker out from others.
        self._labels = [
            None if each.findtext("Trajectory_Type") == "Virtual" else each.findtext("Name") for each in labels
        ]
        await connection.stream_frames(components=["3d", "3dnolabels"], on_packet=self._try_to_read)
        self._heard_at = time.perf_counter()
        while self._is_current and not self._closed and time.perf_counter() < self._heard_at + _PATIENCE:
            await asyncio.sleep(POLL_SECONDS)

    def _note(self, event: Any) -> None:
        self._is_current &= event.name not in _FRESH_STARTS

    def _read(self, packet: Any, arrival: float) -> None:
        try:
            named, others = (
                (each or (None, []))[1] for each in (packet.get_3d_markers(), packet.get_3d_markers_no_label())
            )
        except struct.error:
            raise PacketError("a frame is cut short") from None
        self._is_current &= len(named) == len(self._labels)
        if self._is_current:
            pairs = [*zip(self._labels, named, strict=True), *(("", each) for each in others)]
            kept, self._heard_at = [(name, point[:3]) for name, point in pairs if name is not None], arrival
            points = np.reshape([point for _, point in kept], (-1, 3)) / 1000
            self._offer(
                Stamp(packet.timestamp / 1e6, packet.framenumber, arrival), points, tuple(name for name, _ in kept)
            )

    def _what_to_check(self) -> str:
        if self._answers:
            return "QTM answers, but sends no frames. Start a preview, or play a file with real-time output."
        return (
            "No QTM answers at {}:{}. Check that it is running, and let TCP through its firewall. To try without "
            "hardware, run jaxsar replay.".format(*self._address)
        )
