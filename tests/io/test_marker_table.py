import unicodedata

import numpy as np
import pytest
from helpers import command

from jaxsar import InputError, Take, read_take, write_take
from jaxsar.io import files

CLEAN = "time,a_x,a_y,a_z,é_x,é_y,é_z\n0.0,1.5,-2.25,3.0,4.0,5.0,6.0\n0.01,1.5,2.5,3.5,,,\n"
POSITIONS = [[[1.5, -2.25, 3], [4, 5, 6]], [[1.5, 2.5, 3.5], [np.nan] * 3]]
SAVED_FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN).encode(),
    "carriage returns": CLEAN.replace("\n", "\r").encode(),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces and capitals": CLEAN.replace(",", ", ").replace("time", "Time (s)").replace("_x", "_X").encode(),
    "title rows": ("sep=,\nTowel, take 3\n\n" + CLEAN + ",,,,,,\n").encode(),
    "units row": CLEAN.replace("\n", "\ns,m,m,m,m,m,m\n", 1).encode(),
    "units and dashes": CLEAN.replace("\n", "\n-,-,-,-,-,-,-\ns,m,m,m,m,m,m\n", 1).encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "words for gaps": CLEAN.replace(",,,", ",NaN,#N/A,7").replace("-", "\N{MINUS SIGN}").encode(),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_table_reads_alike_however_it_was_saved(tmp_path, form):
    (tmp_path / "take.csv").write_bytes(SAVED_FORMS[form])
    take = read_take(tmp_path / "take.csv")
    assert take.names == ("a", "é")
    np.testing.assert_array_equal(take.times, [0, 0.01])
    np.testing.assert_array_equal(take.positions, POSITIONS)


A_POSE = "0.5,1,2,0,0,0,1\n", "0.6,1,2,0,0,0,1\n"
OTHER_TABLES = {
    "units in the titles": "Time [ms],a_x (mm),a_y (mm),a_z (mm)\n0,500,1000,2000\n20,600,1000,2000\n",
    "units as endings": "t_us,a_x_cm,a_y_cm,a_z_cm\n0,50,100,200\n20000,60,100,200\n",
    "a row of units": "time,a_x,a_y,a_z\nms,cm,cm,cm\n0,50,100,200\n20,60,100,200\n",
    "one point": "timestamp,x,y,z\n1600000000000,0.5,1,2\n1600000000020,0.6,1,2\n",
    "frames": "Frame,a_x,a_y,a_z\n7,0.5,1,2\n8,0.6,1,2\n",
    "no clock": "a_x,a_y,a_z\n0.5,1,2\n0.6,1,2\n",
    "anipose": "a_x,a_y,a_z,a_error,a_ncams,a_score,M_00,center_0,fnum\n0.5,1,2,3,4,1,1,0,0\n0.6,1,2,3,4,1,1,0,1\n",
    "ros": "%time,field.header.stamp,field.header.frame_id,"
    + ",".join([*(f"field.pose.position.{axis}" for axis in "xyz"), *(f"field.pose.orientation.{a}" for a in "xyzw")])
    + "\n5003000000,5000000000,map,{}5029000000,5020000000,map,{}".format(*A_POSE),
    "ns since boot": "time,a_x,a_y,a_z\n7000000000,0.5,1,2\n7020000000,0.6,1,2\n",
    "short titles": "#time(ns),px,py,pz,qw,qx,qy,qz\n0,{}20000000,{}".format(*A_POSE),
    "caliscope": "sync_index,a_x,a_y,a_z\n3,0.5,1,2\n4,0.6,1,2\n",
    "deeplabcut": "scorer,net,net,net\nbodyparts,a,a,a\ncoords,x,y,z\n0,0.5,1,2\n1,0.6,1,2\n",
    "freemocap": "frame,timestamp,a_x,a_y,a_z\n0,,0.5,1,2\n1,,0.6,1,2\n",
    "milliseconds": "time,a_x,a_y,a_z\n500,0.5,1,2\n520,0.6,1,2\n",
    "euroc": "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], "
    + "v_RS_R_x [m s^-1], v_RS_R_y [m s^-1], v_RS_R_z [m s^-1]\n"
    + "1403636580838555648,0.5,1,2,1,0,0,0,5,0,0\n1403636580858555648,0.6,1,2,1,0,0,0,5,0,0\n",
}


@pytest.mark.parametrize("kind", OTHER_TABLES)
def test_other_programs_tables_give_metres_and_seconds(tmp_path, recwarn, kind):
    (tmp_path / "take.csv").write_text(OTHER_TABLES[kind])
    needs_rate = kind in ("frames", "no clock", "anipose", "caliscope", "deeplabcut", "freemocap", "milliseconds")
    take = read_take(tmp_path / "take.csv", frame_rate=50 if needs_rate else None)
    np.testing.assert_allclose(take.positions, [[[0.5, 1, 2]], [[0.6, 1, 2]]])
    np.testing.assert_allclose(np.diff(take.times), 0.02, atol=1e-6)
    assert len(recwarn) == (kind in ("euroc", "short titles"))


def test_a_row_for_each_point_becomes_a_row_for_each_frame(tmp_path):
    rows = "4,0,7,1,2,3,0.5\n4,0,9,4,5,6,0.5\n5,0,9,7,8,9,0.6\n"
    (tmp_path / "xyz.csv").write_text("sync_index,object_id,keypoint_id,x_coord,y_coord,z_coord,frame_time\n" + rows)
    take = read_take(tmp_path / "xyz.csv")
    assert (take.names, take.times.tolist()) == (("0:7", "0:9"), [0.5, 0.6])
    np.testing.assert_array_equal(take.positions, [[[1, 2, 3], [4, 5, 6]], [[np.nan] * 3, [7, 8, 9]]])


@pytest.mark.parametrize("east", [0, 4e6])
@pytest.mark.parametrize(("wild", "is_hidden"), [(15, False), (1500, True), (-3e7, True), (np.inf, True)])
def test_one_wild_point_refuses_no_take(tmp_path, recwarn, east, wild, is_hidden):
    rows = [f"{k / 30},{east + (wild if k == 2 else 0.1)},1,2,{east},1,2\n" for k in range(5)]
    (tmp_path / "take.csv").write_text("time,a_x,a_y,a_z,b_x,b_y,b_z\n" + "".join(rows))
    assert np.argwhere(~read_take(tmp_path / "take.csv").seen()).tolist() == [[2, 0]] * is_hidden
    assert len(recwarn) == is_hidden


def test_a_jittery_clock_has_its_mean_rate(tmp_path, capsys):
    times = np.r_[0, np.cumsum(np.tile([33, 31, 36, 33, 35, 32], 50))] / 1000
    write_take(path := tmp_path / "take.csv", Take(times, np.ones((len(times), 1, 3))))
    assert command("info", path) == 0
    assert " 30 Hz" in capsys.readouterr().out
    np.testing.assert_array_equal(read_take(path, frame_rate=30).times, times)
    with pytest.warns(UserWarning, match="runs at 30 Hz"):
        assert read_take(path, frame_rate=60).times[-1] == pytest.approx(5)


def test_a_name_with_a_line_break_in_quotes_is_read(tmp_path):
    (tmp_path / "take.csv").write_text('time,"a\nb_x","a\nb_y","a\nb_z"\n0,1,2,3\n')
    assert read_take(tmp_path / "take.csv").names == ("a\nb",)


def test_a_table_that_looks_like_millimetres_is_refused_and_flags_overrule_a_file(tmp_path, capsys):
    (path := tmp_path / "take.csv").write_text("time,a_x,a_y,a_z,b_x,b_y,b_z\n0,0,0,1500,0,0,35\n0.01,1,0,1500,,,\n")
    with pytest.raises(InputError, match=r"span 1,465 m.*--unit"):
        read_take(path)
    assert command("convert", path, tmp_path / "out.csv", "--unit", "MM", "--frame-rate", 200) == 0
    assert "runs at 100 Hz, but is read at 200 Hz" in capsys.readouterr().err
    take = read_take(tmp_path / "out.csv")
    assert (take.times[1], take.positions[1, 0].tolist()) == (0.005, [0.001, 0, 1.5])
    with pytest.raises(InputError, match="the unit must be one of"):
        read_take(path, unit="yards")


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "take.csv").write_bytes(CLEAN.encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read_take(tmp_path / "take.csv").names == ("a", "é")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n", "no header line"),
        (CLEAN.partition("\n")[0], "no frames"),
        (CLEAN.replace("0.01", "-1"), "line 3: time runs backwards"),
        (CLEAN.replace("0.01", "0"), "line 3: time stands still"),
        (CLEAN.replace("0.01", ""), "line 3: the time"),
        (CLEAN.replace("2.5", "two"), "line 3: 'two' under a_y"),
        ("time,x,y,z\n0,inf,0,0\n", "line 2: 'inf' under x"),
        (CLEAN.replace("0.01", "10"), "its frames are 10 s apart.*--frame-rate"),
        (CLEAN.replace("0.01", "1e-7"), "its frames are 1e-07 s apart"),
        ("frame,id,x,y,z\n0,a,1,2,3\n0,a,1,2,3\n", "line 3: the point 'a' comes twice"),
        (CLEAN[:-6], "line 3: 4 cells where the header has 7"),
        (CLEAN.replace("6.0", "6,0"), "line 2: 8 cells"),
        (CLEAN.replace(",é_z", ""), "no column é_z"),
        (CLEAN.replace("é", "a"), "appears twice"),
        (CLEAN.replace("time", "time,Time (s)"), "appears twice"),
        (CLEAN.replace("a_x", "a_x (mm)").replace("a_y", "a_y (cm)"), "mixes the units cm and mm"),
        (CLEAN.replace("time", "time (h)"), "is in h"),
        (CLEAN.replace("time", "frame"), "give --frame-rate"),
        (CLEAN.replace("4.0", "\0"), "line 2: holds binary data"),
    ],
)
def test_faults_are_named_with_their_line(tmp_path, text, message):
    (tmp_path / "take.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=f"take.csv.*{message}"):
        read_take(tmp_path / "take.csv")


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    (tmp_path / "take.csv").write_bytes(b"x" * 3_000_000)
    with pytest.raises(InputError, match="limit for such a file is 2 MB"):
        files.readable(tmp_path / "take.csv", 2_000_000)


def test_names_stay_text_and_a_large_clock_keeps_its_digits(tmp_path):
    take = Take([1.7e9, 1.7e9 + 0.01], POSITIONS, ("=SUM(A1)", 'left, "top"'))
    write_take(tmp_path / "take.csv", take)
    assert (tmp_path / "take.csv").read_text().startswith("time,'=SUM(A1)_x,")
    again = read_take(tmp_path / "take.csv")
    assert again.names == take.names
    np.testing.assert_array_equal(again.times, take.times)
    np.testing.assert_array_equal(again.positions, take.positions)


def test_a_real_table_reads_as_numpy_reads_it(recordings):
    path = recordings / "cloth-depth" / "7x7-fit.csv"
    take, table = read_take(path), np.genfromtxt(path, delimiter=",", skip_header=1)
    np.testing.assert_array_equal(np.c_[take.times, take.positions.reshape(len(take), -1)], table)
