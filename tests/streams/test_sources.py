import socket
import struct
import threading
import time

import natnet
import numpy as np
import pytest
from helpers import eventually
from mocap import waving

import jaxsar
from jaxsar.show.inputs import Branch
from jaxsar.streams.sources.clock import CaptureClock, Counts, Stamp
from jaxsar.streams.wire.natnet import frames, messages
from jaxsar.streams.wire.natnet.messages import Kind

TAKE = waving(3, 2, seconds=0.3)
TAKE.positions[5:9, 4] = np.nan


def listening(source):
    heard = []
    source.listeners.append(heard.append)
    source.start()
    return heard


def at(server):
    return "{}:{}".format(*server.address)


def assert_is_the_take(heard, take=TAKE):
    eventually(lambda: len(heard) >= len(take))
    np.testing.assert_allclose([frame.time - heard[0].time for frame in heard], take.times - take.times[0], atol=1e-6)
    for frame, points, seen in zip(heard, take.positions, take.seen(), strict=True):
        assert [name.removeprefix("take:") for name in frame.names] == list(np.array(take.names)[seen])
        np.testing.assert_allclose(frame.positions, points[seen], atol=1e-6)


@pytest.mark.parametrize("version", ["2.9", "4.1"])
def test_two_assets_keep_their_names_and_a_cloth_waits_for_them(version):
    names = [f"{asset}:{name}" for name in "abc" for asset in ("Cape", "Banner")]
    take, branch = jaxsar.Take(TAKE.times, TAKE.positions, names), Branch("Banner:*", (), ())
    with jaxsar.NatNetReplay(take, ":0", version=version) as server, jaxsar.NatNetSource(at(server)) as source:
        heard, definitions = listening(source), server._answers.pop(Kind.ASK_FOR_DEFINITIONS)
        branch.listeners.append((shares := []).append)
        source.listeners.append(branch.feed)
        served_until(server, lambda: len(heard) > 5)
        assert branch.own(list(shares)) == [] and "sends no names" in branch.trouble()
        server._answers[Kind.ASK_FOR_DEFINITIONS] = definitions
        served_until(server, lambda: set(heard[-1].names) == set(names))
    assert {frame.names for frame in branch.own(shares)} == {("Banner:a", "Banner:b", "Banner:c")}
    (misspelt := Branch("Baner:*", (), ())).feed(heard[-1])
    assert "'Cape:a'" in misspelt.trouble()


def test_qualisys_carries_a_take_through_its_makers_library_and_outlasts_a_restart():
    with jaxsar.QualisysReplay(TAKE, ":0") as server:
        heard = listening(source := jaxsar.QualisysSource(address := at(server)))
        server.play()
        assert_is_the_take(heard)
    with source:
        eventually(lambda: "No QTM answers" in source.advice())
        other = jaxsar.Take(TAKE.times, TAKE.positions, ["<é&>", *"bcde", "Unlabeled 1"])
        with jaxsar.QualisysReplay(other, address) as server:
            served_until(server, lambda: heard[-1].names == ("<é&>", *"bcde", ""))


def test_a_server_that_has_gone_is_not_said_to_answer():
    with jaxsar.NatNetReplay(TAKE, ":0") as server:
        heard = listening(source := jaxsar.NatNetSource(at(server)))
        served_until(server, lambda: heard)
    with source:
        eventually(lambda: "has stopped answering" in source.advice())


@pytest.mark.parametrize("version", ["2.5", "2.6", "2.9", "3.0", "4.1"])
def test_natnet_carries_a_take(version):
    with jaxsar.NatNetReplay(TAKE, ":0", version=version) as server, jaxsar.NatNetSource(at(server)) as source:
        heard = listening(source)
        while not source.definitions.marker_sets:
            server.wait_until(time.perf_counter() + 0.01)
        server.play(speed=3)
        assert_is_the_take(heard)


def test_rttrpm_carries_a_take_and_joins_the_packets_of_a_frame():
    with jaxsar.RttrpmSource(":0") as source, jaxsar.RttrpmReplay(TAKE, at(source), integer_order="<") as server:
        heard = listening(source)
        server.play(speed=3)
        assert_is_the_take(heard)
    many = waving(15, 15, seconds=0.05)
    with jaxsar.RttrpmSource(":0") as source, jaxsar.RttrpmReplay(many, at(source)) as server:
        heard = listening(source)
        server.play(speed=0.5)
        eventually(lambda: len(heard) == 5)
        assert_is_the_take(heard[1:], many[1:])


def test_an_independent_client_reads_the_replay():
    heard, descriptions = [], []
    with jaxsar.NatNetReplay(TAKE, ":0") as server:
        playing = threading.Thread(target=server.play, daemon=True)
        playing.start()
        client = natnet.NatNetClient(command_port=server.address[1], use_multicast=False)
        client.on_data_frame_received_event.handlers.append(heard.append)
        client.on_data_description_received_event.handlers.append(descriptions.append)
        with client:
            client.request_modeldef()
            eventually(lambda: client.update_sync() or len(heard) == len(TAKE))
        playing.join()
    assert tuple(descriptions[0].marker_sets[0].marker_names) == TAKE.names
    np.testing.assert_allclose([frame.suffix.timestamp for frame in heard], TAKE.times)
    np.testing.assert_allclose(
        [m.pos for frame in heard for m in frame.labeled_markers], TAKE.positions[TAKE.seen()], 1e-6
    )


def test_a_slow_reader_gets_the_newest_frame_through_bad_packets():
    with jaxsar.RttrpmSource(":0", scale=2, frame_rate=100) as source, jaxsar.RttrpmReplay(TAKE, at(source)) as server:
        source.start()
        packets = [server.packets(frame)[0] for frame in range(len(TAKE))]
        server.send(packets[0])
        assert next(source).dt == 0
        for packet in (packets[2], packets[1], packets[3], packets[3], b"", packets[4][:50], packets[20]):
            server.send(packet)
        eventually(lambda: source.counts.frames == 4)
        frame = next(source)
        assert (frame.number, frame.dt) == (20, pytest.approx(0.2))
        np.testing.assert_allclose(frame.positions, 2 * TAKE.positions[20])
        assert source.counts == Counts(frames=4, skipped=2, lost=17, late=1, repeated=1, malformed=2)
        assert source.newest(timeout=0.01) is None
    assert list(source) == []


def test_natnet_carries_on_when_the_server_restarts_as_another_version():
    with jaxsar.NatNetReplay(TAKE, ":0") as server, jaxsar.NatNetSource(at(server)) as source:
        heard, late = listening(source), []
        source.late_listeners.append(late.append)
        server.play()
        server.close()
        with jaxsar.NatNetReplay(TAKE, at(server), version="4.1", unlabelled=True) as again:
            again.play()
        eventually(lambda: len(heard) == 2 * len(TAKE) - 1)
    assert (source.counts.restarts, heard[-1].names) == (1, ("",) * 6)
    assert [frame.number for frame in late] == [0]
    assert (np.diff([frame.time for frame in heard[: len(TAKE)] + late + heard[len(TAKE) :]]) > 0).all()


class OddServer(jaxsar.NatNetReplay):
    announced, ignores = (4, 0), ()

    def _answer(self, kind, payload, client):
        answer = super()._answer(kind, payload, client)
        if kind == Kind.CONNECT:
            return messages.encode_server_info(
                messages.decode_server_info(messages.decode(answer)[1])._replace(version=self.announced)
            )
        return None if kind == Kind.ASK_FOR_DEFINITIONS and len(payload) in self.ignores else answer


def served_until(server, condition):
    eventually(lambda: server.play(speed=10) or condition())


@pytest.mark.parametrize(
    ("announced", "ignores", "given"), [((4, 5), (), None), ((2, 9), (), "4.0"), ((4, 0), (0,), None)]
)
def test_names_come_from_a_server_that_announces_another_version_or_wants_a_mask(announced, ignores, given):
    with OddServer(TAKE, ":0", version="4.0") as server, jaxsar.NatNetSource(at(server), version=given) as source:
        server.announced, server.ignores, heard = announced, ignores, listening(source)
        served_until(server, lambda: heard and heard[-1].names[0] == f"take:{TAKE.names[0]}")
        assert source.trouble() is None


def test_unanswered_requests_and_points_that_may_be_filled_in_are_reported():
    with OddServer(TAKE, ":0", version="4.0") as server, jaxsar.NatNetSource(at(server)) as source:
        server.ignores = (0, 4)
        source.start()
        served_until(server, lambda: "does not answer requests" in (source.trouble() or ""))

    def sets_alone(frame):
        none = frames.Markers(np.empty(0, int), np.empty((0, 3)), np.empty(0, int))
        data = frames.NatNetFrame(frame, {"take": TAKE.positions[0]}, np.empty((0, 3)), [], none, frame / 100)
        return [frames.encode_frame(data, (3, 0))]

    with jaxsar.NatNetReplay(TAKE, ":0") as server, jaxsar.NatNetSource(at(server)) as source:
        server.packets = sets_alone
        source.start()
        served_until(server, lambda: "Switch on Labeled Markers" in (source.trouble() or ""))


def test_rttrpm_counts_a_points_latency_and_leaves_out_an_old_one():
    def trackable(name, milliseconds):
        centroid = struct.pack(">BHH3d", 2, 29, milliseconds, 1, 2, 3)
        return struct.pack(">BHBsIB", 0x51, 10 + len(centroid), 1, name, 5, 1) + centroid

    body = trackable(b"a", 20) + trackable(b"b", 24) + trackable(b"c", 60)
    with jaxsar.RttrpmSource(":0") as source, jaxsar.RttrpmReplay(TAKE, at(source)) as server:
        source.start()
        server.send(struct.pack(">3HIBHIB", 0x4154, 0x4334, 2, 1, 0, 18 + len(body), 0, 3) + body)
        frame = next(source)
    assert (frame.names, frame.received_at - frame.exposed_at) == (("a", "b"), pytest.approx(0.02))


def test_silence_and_nonsense_get_advice():
    with socket.socket(type=socket.SOCK_DGRAM) as mute:
        mute.bind(("127.0.0.1", 0))
        with jaxsar.NatNetSource(f":{mute.getsockname()[1]}") as source:
            assert source.newest(0.05) is None
            assert "No NatNet server answers" in source.advice()
        with jaxsar.RttrpmSource(":0") as source:
            assert "No RTTrPM packets" in source.start().advice()
            mute.sendto(b"hello", source.address)
            eventually(lambda: source.counts.malformed)
            assert "does not start as RTTrPM" in source.advice()
            with pytest.raises(jaxsar.InputError, match="cannot listen"):
                jaxsar.RttrpmSource(at(source))


def test_the_clock_ignores_bursts_and_a_stray_stamp_but_follows_a_restart():
    clock = CaptureClock(counts := Counts())
    for frame in range(1, 200):
        arrival = 50 + 0.05 * np.ceil(frame / 5 - 1e-9)
        time_, exposed_at = clock.place(Stamp(frame / 100, frame, arrival + 0.004, latency=0.004))
        assert time_ == pytest.approx(frame / 100)
        assert frame < 5 or exposed_at == pytest.approx(50 + frame / 100)
        assert clock.place(Stamp(1e6 * (frame % 2 - 0.5), frame, arrival)) is None
    assert counts.restarts == 0
    assert clock.place(Stamp(0.0, 0, 53.0)) is None
    assert clock.place(Stamp(0.01, 1, 53.01)) == pytest.approx((1.99 + 1.006, 53.01))
    assert counts.restarts == 1


def test_a_frame_counter_learns_its_rate():
    clock, jitter = CaptureClock(Counts(), 100, learns_rate=True), np.random.default_rng(0).uniform(0, 0.002, 1500)
    times = [clock.place(Stamp(frame, frame, frame / 240 + jitter[frame]))[0] for frame in range(1500)]
    assert times[-1] - times[-2] == pytest.approx(1 / 240)
