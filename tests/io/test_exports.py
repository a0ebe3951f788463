import contextlib
import io
import re
import struct
import warnings

import c3d
import numpy as np
import openpyxl
import pytest
from helpers import command
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsar import InputError, read_take
from jaxsar.io import table

POSITIONS = [[[0.1005, -0.2, 0.3], [0.4, 0.5, 0.6]], [[0.1015, -0.21, 0.31], [np.nan] * 3]]
EXPORTS = {
    "motive": """Format Version,1.25,Take Notes,,Export Frame Rate,100.0,Length Units,Centimeters

,Type,,Rigid Body,Rigid Body,Rigid Body,Marker,Marker,Marker,Marker,Marker,Marker
,Name,,wand,wand,wand,a,a,a,é,é,é
,ID,,1,1,1,2,2,2,3,3,3
,Parent,,Root,Root,Root,Root,Root,Root,Root,Root,Root
,,,Position,Position,Position,Position,Position,Position,Position,Position,Position
Frame,Time (Seconds),TimeCode,X,Y,Z,X,Y,Z,X,Y,Z
0,0.00,00:00:00:00,1,1,1,10.05,-20,30,40,50,60
1,0.01,00:00:00:01,1,1,1,10.15,-21,31,,,
""",
    "legacy": """comment,OptiTrack Export Data
info,version,1.1
frame,0,0.00,0,2,0.1005,-0.2,0.3,1,a,0.4,0.5,0.6,2,é
frame,1,0.01,1,1,0,0,0,0,0,0,1,0,0,0,1,0.1015,-0.21,0.31,1,a
""",
    "trc": """PathFileType,4,(X/Y/Z),take
DataRate,CameraRate,NumFrames,NumMarkers,Units
100.0,100.0,2,2,mm
Frame#,Time,a,,,é,,
,,X1,Y1,Z1,X2,Y2,Z2

1,0.00,100.5,-200,300,400,500,600
2,0.01,101.5,-210,310
""",
    "qualisys": """NO_OF_FRAMES,2
NO_OF_MARKERS,2
FREQUENCY,100
DATA_INCLUDED,3D
MARKER_NAMES,a,é
100.5,-200,300,400,500,600
101.5,-210,310,0.000,0.000,0.000
""",
    "vicon": """Devices
1000
,,Plate,,
Frame,Sub Frame,Fx,Fy,Fz
,,N,N,N
1,0,5,5,5

Trajectories
100
,,a,,,é,,,a,,
Frame,Sub Frame,X,Y,Z,X,Y,Z,X',Y',Z'
,,mm,mm,mm,mm,mm,mm,mm/s,mm/s,mm/s
1,0,100.5,-200,300,400,500,600,1,1,1
2,0,101.5,-210,310,,,,1,1,1

Joints
100
""",
    "vicon objects": """Objects
100
,,Global Angle a,,,,,,Global Angle é,,,,,
Frame,Sub Frame,RX,RY,RZ,TX,TY,TZ,RX,RY,RZ,TX,TY,TZ
,,rad,rad,rad,mm,mm,mm,rad,rad,rad,mm,mm,mm
1,0,1,1,1,100.5,-200,300,1,1,1,400,500,600
2,0,1,1,1,101.5,-210,310,,,,,,
""",
    "qualisys with times": """NO_OF_FRAMES,2
FREQUENCY,100
MARKER_NAMES,a,é
1,0.00,100.5,-200,300,400,500,600
2,0.01,101.5,-210,310,400,500,
""",
}


def workbook(text):
    book = openpyxl.Workbook()
    sheet = book.create_sheet()
    for line in text.splitlines():
        sheet.append([float(cell) if re.fullmatch(r"-?[\d.]+", cell) else cell or None for cell in line.split(",")])
    book.save(data := io.BytesIO())
    return data.getvalue()


SAVED = {
    "workbook": workbook,
    "as it is": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "old line ends": lambda text: text.replace("\n", "\r").encode(),
    "doubled line ends": lambda text: text.replace("\n", "\r\r\n").encode(),
    "title rows": lambda text: ("Towel, take 3\n\n" + text).encode(),
    "capitals": lambda text: text.upper().encode(),
    "padded": lambda text: "".join(line + "," * (30 - line.count(",")) + "\n" for line in text.splitlines()).encode(),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text).encode(),
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def read(folder, data):
    (folder / "take.dat").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_take(folder / "take.dat")


def assert_is_the_sample(take):
    assert [name.lower() for name in take.names] == ["a", "é"]
    np.testing.assert_allclose(take.times, [0, 0.01], atol=1e-12)
    np.testing.assert_allclose(take.positions, POSITIONS, atol=1e-7)


def c3d_file(processor=84, floats=True, frames=2):
    """Written from the specification, in the forms that no library writes."""
    order = ">" if processor == 86 else "<"

    def real(*values):
        data = np.array(values, order + "f4") * np.float32(4 if processor == 85 else 1)
        return (data.view("<u2").reshape(-1, 2)[:, ::-1] if processor == 85 else data.astype(order + "f4")).tobytes()

    def record(name, group, body):
        return struct.pack("bb", len(name), group) + name + struct.pack(order + "H", len(body) + 3) + body + b"\0"

    header = struct.pack(order + "BB5H", 2, 0x50, 2, 1, 1, min(frames, 65535), 0) + real(-1 if floats else 0.5)
    header += struct.pack(order + "2H", 3, 1) + real(100)
    parameters = bytes([1, 0x50, 1, processor]) + record(b"POINT", -1, b"")
    parameters += record(b"LABELS", 1, b"\xff\x02\x02\x02a " + "é".encode()) + record(b"UNITS", 1, b"\xff\x01\x02mm")
    rows = np.array([[100.5, -200, 300, 0, 400, 500, 600, 0, 7], [101.5, -210, 310, 0, 1, 1, 1, -1, 7]])
    data = real(*rows.ravel()) if floats else (2 * rows).astype(order + "i2").tobytes()
    return header.ljust(512, b"\0") + parameters.ljust(512, b"\0") + data * (frames // 2)


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("format", EXPORTS)
def test_an_export_reads_alike_however_it_was_saved(tmp_path, format, form):
    assert_is_the_sample(read(tmp_path, SAVED[form](EXPORTS[format])))


@pytest.mark.parametrize("floats", [True, False])
@pytest.mark.parametrize("processor", [84, 85, 86])
def test_c3d_from_each_processor(tmp_path, processor, floats):
    assert_is_the_sample(read(tmp_path, c3d_file(processor, floats)))


def test_c3d_longer_than_its_header_can_count(tmp_path):
    assert len(read(tmp_path, c3d_file(frames=70_000))) == 70_000


@pytest.mark.parametrize("scale", [-1.0, 0.5])
def test_c3d_that_a_library_wrote(tmp_path, scale):
    points = np.zeros((5, 3, 5), np.float32)
    points[..., :3], points[2, 1, 3] = np.random.default_rng(0).integers(-900, 900, (5, 3, 3)), -1
    writer = c3d.Writer(point_rate=50, point_scale=scale)
    writer.set_point_labels(["a", "b", "a"])
    writer.add_frames(np.array([(frame, np.zeros((0, 0))) for frame in points] + [(None, None)], object)[:-1])
    with (tmp_path / "take.c3d").open("wb") as stream:
        writer.write(stream)
    take = read_take(tmp_path / "take.c3d")
    assert (take.names, take.usual_interval()) == (("a", "b", "a (2)"), pytest.approx(0.02))
    np.testing.assert_allclose(
        take.positions, np.where(points[..., 3:4] < 0, np.nan, points[..., :3] / 1000), atol=1e-6
    )


@pytest.mark.parametrize("rotations", [0, 1])
def test_a_long_c3d_from_ezc3d_has_its_own_length(tmp_path, rotations):
    written, points = pytest.importorskip("ezc3d").c3d(), np.random.default_rng(0).uniform(1, 2, (3, 2, 70_000))
    written["parameters"]["POINT"]["RATE"]["value"] = [100]
    written["parameters"]["POINT"]["LABELS"]["value"] = ["a", "b"]
    written["parameters"]["POINT"]["UNITS"]["value"] = ["m"]
    written["data"]["points"] = points
    if rotations:
        written.add_parameter("ROTATION", "RATE", [100])
        written["data"]["rotations"] = np.tile(np.eye(4)[..., None, None], (1, 1, rotations, 70_000))
    written.write(str(tmp_path / "long.c3d"))
    np.testing.assert_allclose(read_take(tmp_path / "long.c3d").positions, points.T, rtol=1e-6)


def test_trc_keeps_unnamed_points_after_the_named_ones(tmp_path):
    take = read(tmp_path, EXPORTS["trc"].replace("500,600", "500,600,1,2,3,4,5,6,"))
    assert take.names == ("a", "é", "Unlabeled 1", "Unlabeled 2")
    np.testing.assert_allclose(take.positions[:, :2], POSITIONS)
    np.testing.assert_allclose(1e3 * take.positions[:, 2:].ravel(), [1, 2, 3, 4, 5, 6, *[np.nan] * 6])


def test_vicons_tracks_need_a_rate(tmp_path):
    titles = "Frame,Sub Frame,Reconstruction Position - Unlabeled Track (7),,\n,,TX,TY,TZ\nFrames,Frames,mm,mm,mm\n"
    with pytest.raises(InputError, match="--frame-rate"):
        read(tmp_path, titles + "1,0,1,2,3\n3,0,4,5,6\n")
    take = read_take(tmp_path / "take.dat", frame_rate=50)
    assert (take.names, take.times.tolist(), take.positions[1, 0, 2]) == (("Unlabeled 7",), [0, 0.04], 0.006)


def test_qualisys_takes_no_coordinate_for_a_clock_and_no_spoilt_frame_for_its_header(tmp_path):
    text = EXPORTS["qualisys"].replace("100.5,-200", "1,0.5").replace("101.5,-210", "2,7").replace(",600", ",")
    np.testing.assert_allclose(read(tmp_path, text).positions[:, 0], [[0.001, 0.0005, 0.3], [0.002, 0.007, 0.31]])
    with pytest.raises(InputError, match="line 6: '#REF!' under a X"):
        read(tmp_path, EXPORTS["qualisys"].replace("100.5", "#REF!"))


def test_a_damaged_or_huge_workbook_is_refused(tmp_path, monkeypatch):
    data = workbook(EXPORTS["trc"])
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        read(tmp_path, data[:1500] + bytes(2000) + data[3500:])
    monkeypatch.setattr("jaxsar.io.workbook.MAX_CELLS", 20)
    with pytest.raises(InputError, match="limit of 20 cells"):
        read(tmp_path, data)


def test_trc_with_spaces_and_with_empty_rows(tmp_path):
    spaced = EXPORTS["trc"].replace("310", "310,NaN,NaN,NaN").replace(",", "   ")
    assert_is_the_sample(read(tmp_path, spaced))
    take = read(tmp_path, EXPORTS["trc"].replace(",", "\t") + "\t\t\n3\t0.02\n4\t0.03\t\t\t\t1\t2\t3\n")
    assert take.seen().tolist() == [[True, True], [True, False], [False, False], [False, True]]


def test_rounded_times_are_restored_from_the_frame_numbers(tmp_path):
    header = EXPORTS["motive"].replace("100.0", "360").partition("0,0.00")[0]
    frames = np.r_[0:50, 60:80]
    take = read(tmp_path, header + "".join(f"{n},{n / 360:.3f},,1,1,1,1,1,1,1,1,1\n" for n in frames))
    np.testing.assert_allclose(take.times, frames / 360, atol=1e-12)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (EXPORTS["motive"].replace("Centimeters", "Cubits"), "unit of length as 'Cubits'"),
        (EXPORTS["motive"].replace("10.15", "ten"), "line 10: 'ten' under a X"),
        (EXPORTS["motive"][:-9], "line 10: 8 cells .* cut off"),
        (EXPORTS["motive"].replace("Position", "Rotation"), "holds no markers"),
        (EXPORTS["legacy"].replace(",0,2,", ",0,3,"), "line 3: this frame's cells do not fit"),
        (EXPORTS["trc"].replace("2,0.01", "2,-0.5"), "line 8: time runs backwards"),
        (EXPORTS["trc"].replace(",", " "), "line 8: cells are missing, and spaces do not show which"),
        (EXPORTS["qualisys"].replace("FREQUENCY,100", "FREQUENCY,0"), "line 3: FREQUENCY should be a positive"),
        (EXPORTS["qualisys"].replace("MARKER_NAMES", "CHANNEL_NAMES"), "holds no markers"),
        (EXPORTS["vicon"].partition("Traj")[0], "no Trajectories section"),
        (EXPORTS["qualisys"].replace("NO_OF_", "").replace("é\n", "é\nTime,a X,a Y,a Z\n"), "ends before its header"),
        (c3d_file()[:1030], "no frames"),
        (c3d_file()[:400], "cut off"),
    ],
    ids=range(13),
)
def test_a_file_says_what_it_lacks(tmp_path, data, message):
    with pytest.raises(InputError, match=f"take.dat.*{message}"):
        read(tmp_path, data)


@pytest.mark.parametrize("data", [*EXPORTS.values(), c3d_file()], ids=[*EXPORTS, "c3d"])
def test_too_many_samples_are_refused(tmp_path, monkeypatch, data):
    monkeypatch.setattr(table, "MAX_SAMPLES", 3)
    with pytest.raises(InputError, match="limit of 3 frames x markers"):
        read(tmp_path, data)


SAMPLES = [*(text.encode() for text in EXPORTS.values()), c3d_file(), c3d_file(85, False)]
PATCHES = (
    st.binary(max_size=4) | st.text(',;\t"\n-e.x019 ', max_size=5).map(str.encode) | st.sampled_from([b"inf", b"1e308"])
)


@settings(derandomize=True, deadline=None, max_examples=600, database=None)
@given(st.sampled_from(SAMPLES), st.lists(st.tuples(st.integers(0, 1100), st.integers(0, 4), PATCHES), max_size=3))
def test_any_damage_gives_a_sound_take_or_a_message(tmp_path_factory, data, faults):
    for start, length, patch in faults:
        start %= len(data)
        data = data[:start] + patch + data[start + (len(patch) if b"\0" in data[:24] else length) :]
    with contextlib.suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        take = read(tmp_path_factory.getbasetemp(), data)
        assert (np.diff(take.times) > 0).all()
        assert not np.isinf(take.positions).any()


def test_info_and_convert(tmp_path, capsys):
    (tmp_path / "take").write_bytes(c3d_file())
    assert command("info", tmp_path / "take") == command("convert", tmp_path / "take", tmp_path / "out.csv") == 0
    assert re.search(r"C3D, in mm\n.*2, from 0 to 0.01 s\n.*100 Hz(.*\n)+ +1 +50.0 % +é", capsys.readouterr().out)
    assert_is_the_sample(read_take(tmp_path / "out.csv"))


@pytest.mark.parametrize(
    ("name", "frames", "markers", "rate"),
    [
        *[
            ("motive/v1.21*", 250, 9, 120),
            ("motive/*rigid_markers*", 499, 4, 120),
            ("motive/*projectile*", 826, 5, 100),
        ],
        *[("motive/*rigid_only*", 934, 3, 100), ("motive/*legacy*", 548, 11, 120), ("c3d/*Qualisys*", 340, 55, 200)],
        *[("c3d/*Type1*", 634, 22, 100), ("c3d/*Optotrak*", 29, 54, 30), ("c3d/*01*", 8, 8, 120)],
        *[
            ("c3d/*02*", 100, 75, 120),
            ("c3d/*03*", 4, 8, 100),
            ("c3d/ktk*", 700, 46, 69.99),
            ("trc/*02*", 936, 37, 200),
        ],
        *[
            ("trc/*04*", 2, 37, 200),
            ("trc/*06*", 1091, 9, 100),
            ("trc/pyo*", 93, 51, 100),
            ("vicon/pyo*", 580, 51, 100),
        ],
        *[("vicon/muscle*", 2, 4, 100), ("qualisys/reiv*", 2000, 15, 100), ("qualisys/*3D*", 513, 14, 256)],
        ("qualisys/*6D*", 513, 3, 256),
    ],
)
def test_real_exports(recordings, name, frames, markers, rate):
    (path,) = (recordings / "mocap-files").glob(name)
    take = read_take(path)
    assert (len(take), take.marker_count, 1 / take.usual_interval()) == (frames, markers, pytest.approx(rate, 1e-4))
    assert 0.2 < np.nanmax(np.abs(take.positions)) < 10
    if path.suffix == ".c3d" and "ktk" not in name:
        with path.open("rb") as stream:
            peer = np.array([points for _, points, _ in c3d.Reader(stream).read_frames()])[take.seen()]
        np.testing.assert_allclose(take.positions[take.seen()] * (1 if "Type1" in name else 1000), peer[:, :3], 1e-6)
