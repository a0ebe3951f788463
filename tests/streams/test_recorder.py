import time
from pathlib import Path

import numpy as np
import pytest
from helpers import eventually
from mocap import waving

import jaxsar


def frame(moment, *names):
    return jaxsar.LiveFrame(np.arange(3.0 * len(names)).reshape(-1, 3) + moment, 0, names, moment, 0, 0, 0)


def test_a_recording_is_whole_while_it_runs_and_widens_for_new_points(tmp_path):
    with jaxsar.Recorder(tmp_path / "show.csv") as recorder:
        for count, each in enumerate((frame(1, "=a"), frame(2), frame(3, "b", "=a", *[""] * 10)), start=1):
            recorder(each)
            eventually(lambda count=count: recorder.frames == count)
            take = jaxsar.read_take(tmp_path / "show.csv")
            np.testing.assert_array_equal(take.positions[:, 0, 0], [1, np.nan, 6][:count])
    assert (take.names[:3], take.seen().sum(axis=1).tolist()) == (("=a", "b", "Unlabeled 1"), [1, 0, 12])
    with pytest.raises(jaxsar.InputError, match="never replaces"):
        jaxsar.Recorder(tmp_path / "show.csv")


def test_a_packet_that_comes_late_is_recorded_in_its_place(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsar.streams.recorder._GRACE_SECONDS", 100)
    take, path = waving(2, 2, seconds=0.07), tmp_path / "show.csv"
    with jaxsar.Recorder(path) as recorder, jaxsar.RttrpmSource(":0", frame_rate=100) as source:
        source.listeners.append(recorder)
        source.late_listeners.append(recorder.insert)
        with jaxsar.RttrpmReplay(take, f":{source.start().address[1]}") as server:
            for number in (0, 1, 4, 3, 2, 5, 3, 1, 6):
                server.send(server.packets(number)[0])
        eventually(lambda: source.counts.frames == 5)
    np.testing.assert_allclose(jaxsar.read_take(path).times, take.times, atol=1e-6)
    np.testing.assert_allclose(jaxsar.read_take(path).positions, take.positions, atol=1e-6)


def test_a_late_packet_is_kept_though_the_receiver_stalls_before_it(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsar.streams.recorder._SILENCE_SECONDS", 100)
    path, start = tmp_path / "show.csv", time.perf_counter() - 1
    first, late, newer = (frame(moment, "a")._replace(received_at=start + moment) for moment in (0, 0.1, 0.2))
    with jaxsar.Recorder(path) as recorder:
        recorder(first)
        recorder(newer)
        eventually(lambda: recorder.frames > 0)
        recorder.insert(late)
    np.testing.assert_allclose(jaxsar.read_take(path).times, [0, 0.1, 0.2])


@pytest.mark.parametrize("freed", [True, False])
def test_a_file_that_another_program_holds_loses_no_frame(tmp_path, monkeypatch, freed):
    path, usual, held = tmp_path / "show.csv", Path.open, []

    def opened(self, *arguments, **options):
        if held and self == path:
            raise PermissionError("the file is in use")
        return usual(self, *arguments, **options)

    monkeypatch.setattr(Path, "open", opened)
    with jaxsar.Recorder(path) as recorder:
        recorder(frame(1, "a"))
        eventually(lambda: recorder.frames)
        held.append(True)
        recorder(frame(2, "a"))
        eventually(lambda: recorder.failure)
        recorder(frame(3, "a"))
        if freed:
            held.clear()
    held.clear()
    assert sorted(time for each in tmp_path.iterdir() for time in jaxsar.read_take(each).times) == [1, 2, 3]
    assert recorder.failure is None if freed else "the remaining frames are in" in recorder.failure


def test_a_recording_of_a_large_stage_reads_back(tmp_path):
    with jaxsar.Recorder(tmp_path / "show.csv") as recorder:
        recorder(frame(0, "a", "b"))
        eventually(lambda: recorder.frames)
        for moment in (0.01, 0.02):
            recorder(frame(moment, "a", "b")._replace(positions=np.array([[0, 0, 0], [0, 0, 70.0]])))
    assert jaxsar.read_take(tmp_path / "show.csv").positions[:, 1, 2].tolist() == [5, 70, 70]
