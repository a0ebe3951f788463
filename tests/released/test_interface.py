"""A program that was written against a release keeps working. A record loses only what CHANGELOG.md lists."""

import json
import socket
import struct
from pathlib import Path

import numpy as np
import pytest
from interface import breaks, interface

import jaxsar

RELEASES = sorted(Path(__file__).parent.glob("interface-*.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_names_arguments_and_flags_stay(release):
    released, current = json.loads(release.read_text("utf-8")), interface()
    assert sorted(set(released) - set(current)) == []
    assert {name: found for name, old in released.items() if (found := breaks(old, current[name]))} == {}


@pytest.mark.parametrize(
    ("current", "is_a_break"),
    [
        ("take steps=1 *rate=None *more=0", False),
        ("take=None steps=1 rate=None", False),
        ("steps=1 take *rate=None", True),
        ("takes steps=1 *rate=None", True),
        ("take steps=2 *rate=None", True),
        ("take *steps=1 *rate=None", True),
        ("take steps=1", True),
        ("take steps=1 *rate=None *more", True),
    ],
)
def test_the_check_tells_a_break_from_an_addition(current, is_a_break):
    assert bool(breaks(["take", "steps=1", "*rate=None"], current.split())) == is_a_break


def test_the_osc_bundle_keeps_its_bytes():
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(30)
        frame = jaxsar.LiveFrame._make([7] * len(jaxsar.LiveFrame._fields))
        with jaxsar.OscSender(f"127.0.0.1:{receiver.getsockname()[1]}") as sender:
            sender.send(jaxsar.LiveForecast(np.array([[1, 2, 0.5]]), 3.25, jaxsar.Status.COASTING, 1, frame))
        messages = (
            b"/jaxsar/frame\0\0\0,idii\0\0\0" + struct.pack(">idii", 7, 3.25, 2, 1),
            b"/jaxsar/markers\0,fff\0\0\0\0" + struct.pack(">fff", 1, 2, 0.5),
        )
        sized = b"".join(struct.pack(">i", len(message)) + message for message in messages)
        assert receiver.recv(1000) == b"#bundle\0" + struct.pack(">q", 1) + sized
