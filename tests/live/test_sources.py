import socket
import threading
import time

import natnet
import numpy as np
import pytest
from helpers import eventually
from mocap import waving

import jaxsar
from jaxsar.live.clock import CaptureClock, Counts, Stamp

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
    frames, descriptions = [], []
    with jaxsar.NatNetReplay(TAKE, ":0") as server:
        playing = threading.Thread(target=server.play, daemon=True)
        playing.start()
        client = natnet.NatNetClient(command_port=server.address[1], use_multicast=False)
        client.on_data_frame_received_event.handlers.append(frames.append)
        client.on_data_description_received_event.handlers.append(descriptions.append)
        with client:
            client.request_modeldef()
            eventually(lambda: client.update_sync() or len(frames) == len(TAKE))
        playing.join()
    assert tuple(descriptions[0].marker_sets[0].marker_names) == TAKE.names
    np.testing.assert_allclose([frame.suffix.timestamp for frame in frames], TAKE.times)
    np.testing.assert_allclose(
        [m.pos for frame in frames for m in frame.labeled_markers], TAKE.positions[TAKE.seen()], 1e-6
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
        heard = listening(source)
        server.play()
        server.close()
        with jaxsar.NatNetReplay(TAKE, at(server), version="4.1", unlabelled=True) as again:
            again.play()
        eventually(lambda: len(heard) == 2 * len(TAKE) - 1)
    assert (source.counts.restarts, heard[-1].names) == (1, ("",) * 6)
    assert (np.diff([frame.time for frame in heard]) > 0).all()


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


def test_a_recording_is_whole_while_it_runs_and_widens_for_new_points(tmp_path):
    def frame(moment, *names):
        return jaxsar.LiveFrame(np.arange(3.0 * len(names)).reshape(-1, 3) + moment, 0, names, moment, 0, 0, 0)

    with jaxsar.Recorder(tmp_path / "show.csv") as recorder:
        for count, each in enumerate((frame(1, "=a"), frame(2), frame(3, "b", "=a", *[""] * 10)), start=1):
            recorder(each)
            eventually(lambda count=count: recorder.frames == count)
            take = jaxsar.read_take(tmp_path / "show.csv")
            np.testing.assert_array_equal(take.positions[:, 0, 0], [1, np.nan, 6][:count])
    assert (take.names[:3], take.seen().sum(axis=1).tolist()) == (("=a", "b", "Unlabeled 1"), [1, 0, 12])
    with pytest.raises(jaxsar.InputError, match="never replaces"):
        jaxsar.Recorder(tmp_path / "show.csv")
