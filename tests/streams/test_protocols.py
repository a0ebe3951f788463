import contextlib
import itertools
import re
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsar.streams.wire import rttrpm
from jaxsar.streams.wire.natnet import frames, messages
from jaxsar.streams.wire.natnet.definitions import Definitions, decode_definitions, encode_definitions, measured_points
from jaxsar.streams.wire.packets import PacketError

VERSIONS = [(2, 5), (2, 6), (2, 7), (2, 9), (2, 11), (3, 0), (4, 0), (4, 1), (4, 3)]
POINTS = np.arange(1.0, 13).reshape(4, 3)
FRAME = frames.NatNetFrame(
    7, {"towel": POINTS[:3]}, POINTS[3:], [], frames.Markers(np.arange(3), POINTS[:3], np.array([2, 4, 3])), 1.5
)
NAMES = {"towel": ("a", "b", "c")}


def payload(packet):
    return messages.decode(packet)[1]


@pytest.fixture
def captured(recordings):
    return lambda pattern: next((recordings / "packets").glob(pattern)).read_bytes()


@pytest.mark.parametrize("version", VERSIONS)
def test_only_measured_markers_come_through_each_version(version):
    frame = frames.decode_frame(payload(frames.encode_frame(FRAME, version)), version)
    definitions = decode_definitions(payload(encode_definitions(NAMES, version)), version)
    points, names = measured_points(frame, definitions, version)
    assert (frame.number, frame.timestamp) == (7, 1.5 if version >= (2, 7) else None)
    assert names == (("towel:a", "") if version > (2, 5) else ("towel:a", "towel:b", "towel:c", ""))
    np.testing.assert_array_equal(points[[0, -1]], POINTS[[0, 3]])


def test_a_wrong_version_is_noticed_and_unknown_later_sections_are_skipped():
    for written, read in itertools.permutations([(2, 5), (2, 7), (2, 9), (3, 0), (4, 1)], 2):
        with pytest.raises(PacketError):
            frames.decode_frame(payload(frames.encode_frame(FRAME, written)), read)
    data = payload(frames.encode_frame(FRAME, (4, 3)))
    assert frames.decode_frame(data[:-54] + struct.pack("<ii5x", 1, 5) + data[-54:], (4, 5)).timestamp == 1.5


def test_marker_sets_serve_when_no_labelled_markers_are_streamed():
    sets = {"towel": POINTS[:3] * [[1], [0], [1]], "all": POINTS[:3]}
    frame = FRAME._replace(marker_sets=sets, markers=frames.Markers(*(part[:0] for part in FRAME.markers)))
    assert measured_points(frame, Definitions(NAMES, {}, {}), (3, 0))[1] == ("towel:a", "towel:c", "")
    assert measured_points(frame, Definitions(NAMES, {}, {}), (3, 0), trust_sets=False)[1] == ("",)
    guessed = frame._replace(bodies=[frames.Body(4, np.zeros(3), np.zeros(4), False)])
    assert measured_points(guessed, Definitions(NAMES, {4: "towel"}, {}), (3, 0))[1] == ("",)


@pytest.mark.parametrize("version", [(4, 1), (4, 3)])
def test_a_trained_marker_set_names_its_points(version):
    bone = b"bone\0" + bytes(20 + 16 * (version >= (4, 2))) + struct.pack("<i", 0)
    members = b"".join(name + struct.pack("<xi4fH", at, 0, 0, 0, 0.01, 0) for at, name in ((1, b"hem"), (2, b"top")))
    asset = b"cape\0" + struct.pack("<3i", 1, 9, 1) + bone + struct.pack("<i", 2) + members
    definitions = decode_definitions(struct.pack("<3i", 1, 6, len(asset)) + asset, version)
    markers = b"".join(struct.pack("<i4fHf", at, at, 2, 3, 0.01, flags, 0) for at, flags in ((2, 2), (1, 4)))
    entry = struct.pack("<2i", 9, 1) + bytes(38) + struct.pack("<i", 2) + markers
    data = (
        struct.pack("<i32x2i", 7, 1, len(entry))
        + entry
        + bytes(24)
        + payload(frames.encode_frame(FRAME, version))[-54:]
    )
    points, names = measured_points(frames.decode_frame(data, version), definitions, version)
    assert (points.tolist(), names) == ([[2, 2, 3]], ("cape:top",))


def test_captured_natnet_3_agrees_with_the_vendors_client(captured):
    info = messages.decode_server_info(payload(captured("natnet3*/serverinfo*")))
    assert info[1:] == ((3, 0), 3_312_787, 1511, True, "239.255.42.99")
    definitions = decode_definitions(payload(captured("natnet3*/modeldef*")), (3, 0))
    data, printed = captured("natnet3*/frames_conc*"), captured("natnet3*/Sample*").decode().split("FrameID : ")[1:]
    by_number, compared = {int(text.split()[0]): text for text in printed}, 0
    while data:
        size = 4 + struct.unpack_from("<H", data, 2)[0]
        frame, data = frames.decode_frame(payload(data[:size]), (3, 0)), data[size:]
        if text := by_number.get(frame.number):
            expected = [[float(x) for x in found.split(",")] for found in re.findall(r"pos=(.*?)\]", text)]
            np.testing.assert_allclose(frame.markers.positions, expected, atol=0.0051)
            assert frame.timestamp == pytest.approx(float(re.search(r"Timestamp : (\S+)", text)[1]), abs=0.0051)
            compared += 1
    assert compared > 200
    frame = frames.decode_frame(payload(captured("natnet3*/mocapframe_packet_v3*")), (3, 0))
    assert (frame.exposure_ticks, frame.bodies[0].tracked) == (1416497730518, True)
    np.testing.assert_allclose(frame.bodies[0].position, [0.174447, 1.447131, -0.734304], atol=1e-6)
    assert measured_points(frame, definitions, (3, 0))[1] == (*(f"RaceQuad:Marker{n}" for n in range(1, 6)), "")


@pytest.mark.parametrize(("motive", "version"), [("1.5.0", (2, 5)), ("1.7.2", (2, 7)), ("1.9.0", (2, 9))])
def test_captured_natnet_2(captured, motive, version):
    info, first, second = (payload(captured(f"natnet2*/*{motive}-00{index}.bin")) for index in range(3))
    assert messages.decode_server_info(info).version == version
    first, second = frames.decode_frame(first, version), frames.decode_frame(second, version)
    assert second.number == first.number + 1
    assert version == (2, 5) or second.timestamp - first.timestamp == pytest.approx(1 / 120)
    before, after = (measured_points(frame, Definitions({}, {}, {}), version)[0] for frame in (first, second))
    assert len(before) >= 3
    np.testing.assert_allclose(before, after, atol=0.002)


def test_captured_natnet_4(captured):
    definitions = decode_definitions(payload(captured("natnet4/*ModelDef*") + bytes(4)), (4, 1))
    frame = frames.decode_frame(payload(captured("natnet4/*Frame*")), (4, 1))
    assert {name: len(points) for name, points in frame.marker_sets.items()} == {
        name: len(names) for name, names in definitions.marker_sets.items()
    }
    assert "Camera:Marker1" in [
        name.replace(" ", "").replace("00", "") for name in measured_points(frame, definitions, (4, 1))[1]
    ]


def test_captured_rttrpm(captured):
    (trackable,) = rttrpm.decode_rttrpm(captured("rttrpm/*BlackTrax*")).trackables
    assert trackable[:2] == ("Trackable (1)", 1095586)
    assert rttrpm.named_points(trackable) == {
        "Trackable (1):0": pytest.approx((5.624115, -6.710989, 0.061533), abs=1e-6)
    }
    assert sorted(rttrpm.decode_rttrpm(captured("rttrpm/*rttData.bin")).trackables[0].leds) == [0, 1, 2]
    with pytest.raises(PacketError):
        rttrpm.decode_rttrpm(captured("rttrpm/*rttData3*"))


@pytest.mark.parametrize(("integers", "floats"), list(itertools.product("<>", "<>")))
def test_rttrpm_in_each_byte_order_from_the_specification(integers, floats):
    def module(kind, body):
        return struct.pack(integers + "BH", kind, 3 + len(body)) + body

    def led(latency, index):
        return module(0x06, struct.pack(integers + "H", latency) + struct.pack(floats + "3dB", 1, 2, 3, index))

    body = module(0x01, b"\x01a\x03" + module(0x77, b"new") + led(5, 1) + led(0xFFFF, 2))
    signatures = struct.pack(integers + "H", 0x4154) + struct.pack(floats + "H", 0x4334)
    packet = signatures + b"\0\2" + struct.pack(integers + "IBHIB", 9, 0, 18 + len(body), 0, 1) + body
    assert rttrpm.decode_rttrpm(packet) == (9, [("a", None, None, {1: (1, 2, 3)}, {1: 0.005})])
    ours = rttrpm.encode_rttrpm(9, 5, [("é", (1, 2, 3))], integers, floats)
    assert (ours[:4], rttrpm.decode_rttrpm(ours)) == (signatures, (9, [("é", 5, (1, 2, 3), {}, {None: 0})]))
    assert rttrpm.decode_rttrpm(packet[:2] + b"D4" + packet[4:]) is None


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(st.sampled_from(VERSIONS), st.integers(0, 300), st.binary(max_size=5), st.integers(0, 5))
def test_any_damage_gives_data_or_a_packet_error(version, start, patch, length):
    def damaged(data):
        return data[: start % len(data)] + patch + data[start % len(data) + length :]

    with contextlib.suppress(PacketError):
        definitions = decode_definitions(damaged(payload(encode_definitions(NAMES, version))), version)
        assert all(isinstance(name, str) for name in definitions.marker_sets)
    with contextlib.suppress(PacketError), np.errstate(invalid="ignore"):
        frame = frames.decode_frame(damaged(payload(frames.encode_frame(FRAME, version))), version)
        points, names = measured_points(frame, Definitions(NAMES, {}, {}), version)
        assert points.shape == (len(names), 3)
    with contextlib.suppress(PacketError):
        packet = rttrpm.decode_rttrpm(damaged(rttrpm.encode_rttrpm(1, 2, [("a", (1, 2, 3)), ("b", (4, 5, 6))])))
        assert packet is None or len(packet.trackables) <= 2
