"""Open the capture system that an address names."""

from typing import Any

from jaxsar.core.errors import InputError
from jaxsar.streams.network import split_protocol
from jaxsar.streams.sources.natnet import NatNetSource
from jaxsar.streams.sources.qualisys import QualisysSource
from jaxsar.streams.sources.rttrpm import RttrpmSource
from jaxsar.streams.sources.source import Source


def open_stream(stream: str, multicast: str | None, natnet_version: str | None, **options: Any) -> Source:
    protocol, address = split_protocol(stream)
    if protocol == "natnet":
        return NatNetSource(address, multicast=multicast, version=natnet_version, **options)
    if multicast is not None or natnet_version is not None:
        raise InputError(f"{'--multicast' if natnet_version is None else '--natnet-version'} is for NatNet only")
    if protocol == "qtm":
        for name in ("interface", "frame_rate"):
            if options.pop(name, None) is not None:
                raise InputError(f"--{name.replace('_', '-')} is not for Qualisys")
        return QualisysSource(address, **options)
    return RttrpmSource(address, **options)
